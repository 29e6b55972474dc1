"""Numbers as people write them: decimal points or commas, and marks between thousands."""

import re
import unicodedata
from typing import Literal

DecimalMark = Literal[".", ","]
DECIMAL_VARIABLE = "FEEDERMEND_DECIMAL"


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS: dict[DecimalMark, re.Pattern[str]] = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_WIDE_FORMS = re.compile(r"[\uff01-\uff5e\xa0\u2009\u202f]")
_GROUPING = str.maketrans("", "", " '\u2019")


def readings(text: str) -> dict[DecimalMark, float]:
    """What `text` is worth with each decimal mark that it can have. 1,234 has two readings and 12,5 has one."""
    if not text.isascii():
        text = _WIDE_FORMS.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text).replace("\u2212", "-")
    return {
        mark: float(text.translate(_GROUPING).replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }
