"""The picture of an incident's phases. The arrows come from `TRANSITIONS`, and only their routes are set here.

An arrow that leaves a frame stands for one from each phase in it. A transition with no route is an error.
"""

from collections.abc import Iterator
from typing import NamedTuple, get_args

from feedermend.agent.control.incidents.phases import COMMANDING, TRANSITIONS, Phase, Trigger

Point = tuple[int, int]


class Frame(NamedTuple):
    phases: tuple[Phase, ...]
    corner: Point
    size: Point


class Route(NamedTuple):
    points: tuple[Point, ...]
    label_at: Point


_WIDTH, _HEIGHT = 110, 40
_CENTRES: dict[Phase, Point] = {
    "watching": (70, 200),
    "locating": (270, 200),
    "planning": (480, 200),
    "proposed": (740, 110),
    "switching": (740, 170),
    "crew": (740, 230),
    "restored": (740, 290),
    "holding": (480, 370),
}
_FRAMES = {
    "open": Frame(tuple(phase for phase in TRANSITIONS if phase != "watching"), (195, 10), (640, 410)),
    "planned": Frame(("proposed", "switching", "crew", "restored"), (668, 75), (144, 250)),
}
"""The outer one comes first."""
_OPENING = Route(((125, 200), (215, 200)), (159, 192))
_LABELS = {"hand_over": "hand over", "close": "incident closes"}
_ROUTES: dict[tuple[str, Phase], Route] = {
    ("open", "watching"): Route(((195, 300), (70, 300), (70, 220)), (132, 292)),
    ("locating", "planning"): Route(((325, 191), (425, 191)), (375, 183)),
    ("planning", "locating"): Route(((425, 209), (325, 209)), (375, 227)),
    ("planning", "proposed"): Route(((515, 180), (515, 110), (685, 110)), (615, 102)),
    ("planning", "switching"): Route(((535, 191), (565, 191), (565, 170), (685, 170)), (615, 162)),
    ("planning", "crew"): Route(((535, 209), (565, 209), (565, 230), (685, 230)), (615, 222)),
    ("planning", "restored"): Route(((515, 220), (515, 290), (685, 290)), (615, 282)),
    ("planned", "planning"): Route(((715, 75), (715, 58), (465, 58), (465, 180)), (444, 125)),
    ("planned", "locating"): Route(((765, 75), (765, 38), (270, 38), (270, 180)), (251, 125)),
    ("planned", "holding"): Route(((740, 325), (740, 370), (535, 370)), (615, 362)),
    ("planning", "holding"): Route(((450, 220), (450, 350)), (429, 290)),
    ("holding", "planning"): Route(((470, 350), (470, 220)), (491, 325)),
    ("locating", "holding"): Route(((280, 220), (280, 361), (425, 361)), (352, 353)),
    ("holding", "locating"): Route(((425, 379), (260, 379), (260, 220)), (352, 397)),
}
_HEAD = """\
<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 850 475" width="850" height="475" role="img"
 font-family="sans-serif" font-size="15" text-anchor="middle" fill="#1f2328">
<title>The phases of an incident, and the transitions between them</title>
<marker id="tip" viewBox="0 0 10 10" refX="10" refY="5" markerWidth="7" markerHeight="7" orient="auto">
<path d="M0 0 10 5 0 10z" fill="#424a53"/></marker>
<rect width="850" height="475" fill="#fff"/>"""
_COMMANDS, _QUIET = 'fill="#ffe2a8" stroke="#8a5a00" stroke-width="3"', 'fill="#e3edf8" stroke="#424a53"'
_FRAME = 'fill="none" stroke="#6e7781" stroke-dasharray="6 4"'
_KEY = f"""\
<rect x="15" y="440" width="34" height="20" rx="6" {_COMMANDS}/>
<text x="58" y="455" text-anchor="start" font-size="14">The agent may operate a device.</text>
<rect x="320" y="440" width="34" height="20" rx="6" {_FRAME}/>
<text x="363" y="455" text-anchor="start" font-size="14">An arrow from a frame leaves every phase inside it.</text>"""


def arrows() -> Iterator[tuple[str, Trigger, Phase]]:
    """Each transition once: from the outermost frame whose phases all have it, or else from its own phase."""
    left = {phase: dict(ways) for phase, ways in TRANSITIONS.items()}
    for name, frame in _FRAMES.items():
        for trigger, target in list(left[frame.phases[0]].items()):
            if all(left[phase].get(trigger) == target for phase in frame.phases):
                yield name, trigger, target
                for phase in frame.phases:
                    del left[phase][trigger]
    for phase, ways in left.items():
        yield from ((phase, trigger, target) for trigger, target in ways.items())


def picture() -> str:
    parts = [_HEAD]
    for _, (x, y), (width, height) in _FRAMES.values():
        parts.append(f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="14" {_FRAME}/>')
    parts += map(_box, get_args(Phase))
    parts += (_arrow(_OPENING, "incident"), '<text x="159" y="218" font-size="14">opens</text>')
    parts += (_arrow(_ROUTES[start, end], _LABELS.get(trigger, trigger)) for start, trigger, end in arrows())
    return "\n".join([*parts, _KEY, "</svg>\n"])


def _box(phase: Phase) -> str:
    (x, y), style = _CENTRES[phase], _COMMANDS if phase in COMMANDING else _QUIET
    return (
        f'<rect x="{x - _WIDTH // 2}" y="{y - _HEIGHT // 2}" width="{_WIDTH}" height="{_HEIGHT}" rx="10" {style}/>'
        f'<text x="{x}" y="{y + 5}" font-weight="bold">{phase}</text>'
    )


def _arrow(route: Route, label: str) -> str:
    points, (x, y) = " ".join(f"{x},{y}" for x, y in route.points), route.label_at
    return (
        f'<polyline points="{points}" fill="none" stroke="#424a53" stroke-width="1.5" marker-end="url(#tip)"/>'
        f'<text x="{x}" y="{y}" font-size="14">{label}</text>'
    )
