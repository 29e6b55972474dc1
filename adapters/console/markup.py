"""HTML in which text is always escaped: only what `tag` itself built passes as markup."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias


class Html(str):
    __slots__ = ()


Content: TypeAlias = "str | Iterable[Content] | None"


def joined(content: Content) -> Html:
    if content is None or isinstance(content, str):
        return content if isinstance(content, Html) else Html(escape(content or ""))
    return Html("".join(map(joined, content)))


def tag(name: str, *content: Content, **attributes: object) -> Html:
    """`name` may end in classes, as in "td.number". An underscore in an attribute stands for a hyphen."""
    name, *classes = name.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    written = (f' {key.replace("_", "-")}="{escape(str(value))}"' for key, value in given.items() if value is not None)
    return Html(f"<{name}{''.join(written)}>{joined(content)}</{name}>")


def table(name: str, headings: Sequence[str], rows: Iterable[Html]) -> Html:
    """A heading that starts with # is over numbers."""
    heads = (tag("th.number" if text[:1] == "#" else "th", text.removeprefix("#"), scope="col") for text in headings)
    return tag(name, tag("thead", tag("tr", heads)), tag("tbody", rows))


def tiles(figures: dict[str, str]) -> Html:
    return tag("dl.tiles", (tag("div", tag("dt", label), tag("dd", value)) for label, value in figures.items()))


def bullets(title: str, items: Sequence[str]) -> Html:
    return joined([tag("h3", title), tag("ul", (tag("li", item) for item in items))] if items else None)


def kw(power: float) -> str:
    return f"{power:,.0f} kW"
