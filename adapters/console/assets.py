"""The page's files, and its modules joined into one script for a report."""

import re
from functools import cache
from importlib.resources import files

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w.-]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?=(?:async function|function|class|const) (\w+))", re.MULTILINE)


@cache
def page_files() -> dict[str, str]:
    found = files(__package__).joinpath("page").iterdir()
    kinds = (".html", ".css", ".js", ".svg")
    return {file.name: file.read_text(encoding="utf-8") for file in found if file.name.endswith(kinds)}


def one_script(entry: str) -> str:
    """Each module keeps a scope of its own. They use only named imports and exports, and no cycles."""
    wrapped: dict[str, str] = {}

    def add(name: str) -> None:
        source = page_files()[name]
        for _, needed in _IMPORT.findall(source):
            if needed not in wrapped:
                add(needed)
        body = _EXPORT.sub("", _IMPORT.sub(r'const \1 = modules["\2"];', source))
        wrapped[name] = (
            f'modules["{name}"] = (() => {{\n{body}\nreturn {{ {", ".join(_EXPORT.findall(source))} }};\n}})();'
        )

    add(entry)
    return "\n".join(["const modules = {};", *wrapped.values()])
