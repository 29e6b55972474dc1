"""The manual as a site. Sphinx takes the whole checkout as its source, so that links are the same as on a git host."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

NAVIGATION = {
    "Tutorial": ["getting-started"],
    "How-to guides": [
        *("converting", "commissioning", "console", "replay", "deployment", "security", "upgrading", "scada"),
        *("simulator", "hardware-in-the-loop", "stress", "python"),
    ],
    "Explanation": [
        *("operating", "detection", "fault-location", "timing", "planner", "models", "estimation", "unbalanced"),
        *("journal", "architecture"),
    ],
    "Reference": [
        *("glossary", "commands", "configuration", "reference/python-api", "reference/notices", "reference/schemas"),
        *("network", "files", "http-api", "mqtt", "modbus", "stations", "dnp3", "iec104", "sparkplug"),
        *("benchmarks", "data-sets"),
    ],
}
"""The pages in docs/, in their order."""

project = html_title = "feedermend"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.md"]
exclude_patterns = [".*", "build", "tests"]  # so that they are not searched
extensions = ["myst_parser"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
highlight_language = "text"
suppress_warnings = ["misc.highlighting_failure"]  # an excerpt, or a language such as CSV, is shown plain
smartquotes = False  # it would make a dash of the hyphens of an option

html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False


def _add_navigation(_: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        parts = {caption: [f"docs/{name}" for name in names] for caption, names in NAVIGATION.items()}
        for caption, pages in (parts | {"Development": ["CONTRIBUTING"]}).items():
            source[0] += "\n".join(["\n\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index)
