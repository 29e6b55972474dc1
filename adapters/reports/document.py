"""Fills a report's template. Everything is escaped, but for our own style and scripts."""

import time
from functools import cache
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from ...agent.grid.model import Grid
from ..console.outline import outline
from ..console.status import Json
from . import wording
from .inlined import inlined_page


def render(template: str, grid: Grid, cases: list[Json], **shown: object) -> str:
    """`cases` is what `report.js` draws, one for each `section.case` of the template."""
    data = {"network": outline(grid), "cases": cases}
    made = {"version": version("feedermend"), "made_at": time.time()}
    return _environment().get_template(template).render(grid=grid, data=data, page=inlined_page(), **made, **shown)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(wording.FILTERS)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
