"""What a class declares, read from its source: Python keeps no attribute docstrings at run time."""

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from .markdown import prose


class Attribute(NamedTuple):
    name: str
    annotation: str
    """As it is written."""
    meaning: str
    owner: type
    """The class that explains it, or else the last to declare it."""


@cache
def _module_tree(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(sys.modules[module]))


def definition(thing: Any) -> ast.ClassDef | ast.FunctionDef | None:
    """None for what is not written in this checkout."""
    if not thing.__module__.startswith(("feedermend.", __package__)):
        return None
    nodes = (node for node in _module_tree(thing.__module__).body if isinstance(node, ast.ClassDef | ast.FunctionDef))
    return next((node for node in nodes if node.name == thing.__name__), None)


def summary(thing: Any) -> str:
    """Its own docstring, and never one that a library has made up for it."""
    node = definition(thing)
    return prose(node and ast.get_docstring(node))


def attributes(kind: type) -> dict[str, Attribute]:
    """The public ones, beginning with those of its bases."""
    found: dict[str, Attribute] = {}
    for owner in reversed(kind.__mro__):
        node = definition(owner)
        for statement, following in pairwise([*node.body, None] if node else []):
            if isinstance(statement, ast.AnnAssign):
                name, meaning = ast.unparse(statement.target), _docstring(following)
                if meaning or name not in found:
                    found[name] = Attribute(name, ast.unparse(statement.annotation), meaning, owner)
    return {name: attribute for name, attribute in found.items() if not name.startswith("_")}


def _docstring(statement: ast.stmt | None) -> str:
    match statement:
        case ast.Expr(ast.Constant(str(text))):
            return prose(text)
    return ""


def bare(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def options(hint: Any) -> tuple[Any, ...]:
    """The members of a union, or the type alone."""
    hint = bare(hint)
    is_union = get_origin(hint) in (Union, UnionType)
    return tuple(option for member in get_args(hint) for option in options(member)) if is_union else (hint,)
