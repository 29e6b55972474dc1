"""The style and the scripts that a report carries, and the content security policy that allows only those.

Modules import each other as "page/dom.js". The console's import map points such names at its server, and a report's
points them at data: URLs, so both run the same text.
"""

import json
from base64 import b64encode
from dataclasses import dataclass
from functools import cache

from markupsafe import Markup

from ..console.assets import content_hash, page_files

_STYLES = ("base.css", "diagram.css", "report.css")
# report.js, and all that it imports in turn.
_MODULES = (
    *("report.js", "course.js", "details.js", "diagram.js", "dom.js", "format.js", "legend.js", "marks.js"),
    *("network.js", "overlay.js", "search.js", "symbols.js", "viewport.js", "wires.js"),
)
_START = 'import "page/report.js";'


@dataclass(frozen=True)
class InlinedPage:
    style: Markup
    import_map: Markup
    start: Markup
    policy: str


@cache
def inlined_page() -> InlinedPage:
    files = page_files() | page_files(__package__)
    style = "\n".join(files[name] for name in _STYLES)
    urls = {name: f"data:text/javascript;base64,{b64encode(files[name].encode()).decode()}" for name in _MODULES}
    # A policy's hash allows a module that has a URL only if the import map states the same hash for it.
    integrity = {url: content_hash(files[name]) for name, url in urls.items()}
    import_map = json.dumps({"imports": {f"page/{name}": url for name, url in urls.items()}, "integrity": integrity})
    scripts = " ".join(f"'{one}'" for one in (content_hash(import_map), content_hash(_START), *integrity.values()))
    policy = f"default-src 'none'; script-src {scripts}; style-src '{content_hash(style)}'; base-uri 'none'"
    return InlinedPage(Markup(style), Markup(import_map), Markup(_START), policy)
