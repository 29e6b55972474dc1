"""The rules of layout and style that docs/architecture.md states."""

import ast
from collections import defaultdict

from tests.support.shared import CHECKOUT

LAYERS = ["agent", "adapters", "sim", "api", "cli"]
INSIDE_AGENT = [
    *("errors", "cores", "budget", "grid", "highs", "location", "switching"),
    *("restoration", "control", "estimation", "runtime"),
]
CENTRAL_LINES = 60
MODULES = {
    path.relative_to(CHECKOUT): ast.parse(path.read_text(encoding="utf-8"))
    for layer in LAYERS
    for path in (CHECKOUT / layer).rglob("*.py")
}
CLASSES = [(path, node) for path, tree in MODULES.items() for node in tree.body if isinstance(node, ast.ClassDef)]


def imports():
    """Each importer with what it imports, as the parts of their names."""
    for path, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = [*path.parts[: -node.level], *filter(None, (node.module or "").split("."))]
                yield from ((path.with_suffix("").parts, (*module, alias.name)) for alias in node.names)


def test_the_layers_import_only_downwards():
    assert [(ours, theirs) for ours, theirs in imports() if LAYERS.index(theirs[0]) > LAYERS.index(ours[0])] == []


def test_the_parts_of_the_agent_import_only_downwards():
    inside = [(ours, theirs) for ours, theirs in imports() if ours[0] == "agent"]
    assert len(inside) > 1000
    rank = INSIDE_AGENT.index
    assert [(ours, theirs) for ours, theirs in inside if rank(theirs[1]) > rank(ours[1])] == []


def test_a_class_name_has_one_meaning():
    homes = defaultdict(list)
    for path, node in CLASSES:
        homes[node.name].append(str(path))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_each_central_class_says_what_it_is_for():
    central = [node for _, node in CLASSES if node.end_lineno - node.lineno > CENTRAL_LINES and node.name[0] != "_"]
    assert [node.name for node in central if not ast.get_docstring(node)] == []


def test_no_for_statement_hides_a_condition():
    loops = [(path, node) for path, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, ast.For)]
    assert [f"{path}:{loop.lineno}" for path, loop in loops if has_condition(loop.iter)] == []


def has_condition(node):
    inside = () if isinstance(node, ast.Lambda) else ast.iter_child_nodes(node)
    return isinstance(node, ast.IfExp) or any(map(has_condition, inside))
