"""Every generated file, as it should be.

In a page, the lines between `<!-- generated: NAME -->` and `<!-- end -->` are replaced, and the rest is handwritten.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path

from feedermend import api

from . import commands, configuration, notices, phases, python_api, schemas

DOCS = Path(__file__).parents[1]
_BLOCK = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _page(path: str, blocks: dict[str, str]) -> str:
    text = (DOCS / path).read_text(encoding="utf-8")
    if differing := blocks.keys() ^ {block[2] for block in _BLOCK.finditer(text)}:
        raise ValueError(f"{path} should have one `<!-- generated: NAME -->` for each block; see {sorted(differing)}")
    return _BLOCK.sub(lambda block: f"{block[1]}\n{blocks[block[2]]}\n\n{block[3]}", text)


def _json(schema: object) -> str:
    return json.dumps(schema, indent=1, ensure_ascii=False) + "\n"


FILES: dict[str, Callable[[str], str]] = {
    "commands.md": lambda path: _page(path, commands.blocks()),
    "configuration.md": lambda path: _page(path, configuration.blocks()),
    "reference/python-api.md": lambda path: _page(path, python_api.blocks()),
    "reference/notices.md": lambda path: _page(path, notices.blocks()),
    "reference/schemas.md": lambda path: _page(path, schemas.blocks()),
    "network.schema.json": lambda _: _json(api.network_schema()),
    "plan.schema.json": lambda _: _json(schemas.plan_schema()),
    "http.schema.json": lambda _: _json(schemas.http_schema()),
    "phases.svg": lambda _: phases.picture(),
}
"""By their paths in `DOCS`."""


def generated(path: str) -> str:
    return FILES[path](path)
