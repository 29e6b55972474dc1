"""The page's files, and the hashes by which a content security policy allows them."""

import hashlib
from base64 import b64encode
from functools import cache
from importlib.resources import files


@cache
def page_files(package: str = __package__) -> dict[str, str]:
    """The text of each file in the package's `page/`, by name."""
    found = files(package).joinpath("page").iterdir()
    kinds = (".html", ".css", ".js", ".svg")
    return {file.name: file.read_text(encoding="utf-8") for file in found if file.name.endswith(kinds)}


def content_hash(text: str) -> str:
    return f"sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}"
