"""Everything that `feedermend.api` names, with its signatures and docstrings."""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from feedermend import api

from .declarations import attributes, definition, options, summary
from .markdown import code, paragraphs, prose, table

_PROPERTIES = {"property", "cached_property"}
_ELSEWHERE = {"Policy": "Its attributes are the keys of [`[control.policy]`](../configuration.md#controlpolicy)."}


def blocks() -> dict[str, str]:
    named = {name: getattr(api, name) for name in api.__all__}
    classes = {name: thing for name, thing in named.items() if inspect.isclass(thing)}
    in_the_file = [name for name, kind in classes.items() if _is_in_the_network_file(kind)]
    return {
        "functions": paragraphs(*(_function(name, thing) for name, thing in named.items() if name not in classes)),
        "classes": paragraphs(*(_class(name, kind) for name, kind in classes.items() if name not in in_the_file)),
        "network": code(*in_the_file) + ".",
    }


def _is_in_the_network_file(kind: type) -> bool:
    return issubclass(kind, BaseModel) and kind.__module__.startswith("feedermend.agent.grid.")


def _function(name: str, function: Any) -> str:
    node = definition(function)
    assert isinstance(node, ast.FunctionDef)
    parameters = list(_parameters(node, function))
    signature = f"{name}({', '.join(parameters)})"
    if len(signature) > 70:
        signature = "".join([f"{name}(\n", *(f"    {parameter},\n" for parameter in parameters), ")"])
    signature += f" -> {_type(node.returns, function)}"
    return paragraphs(f"### `{name}`", f"```python\n{signature}\n```", summary(function))


def _parameters(node: ast.FunctionDef, function: Any) -> Iterator[str]:
    given = node.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults, *given.kw_defaults]
    for parameter, default in zip([*positional, *given.kwonlyargs], defaults, strict=True):
        if [parameter] == given.kwonlyargs[:1]:
            yield f"*{given.vararg.arg if given.vararg else ''}"
        value = f" = {ast.unparse(default)}" if default else ""
        yield f"{parameter.arg}: {_type(parameter.annotation, function)}{value}"
    if given.vararg and not given.kwonlyargs:
        yield f"*{given.vararg.arg}"
    if given.kwarg:
        yield f"**{given.kwarg.arg}"


def _type(annotation: ast.expr | str | None, owner: Any) -> str:
    """As it is written, but by the names that the API gives, and with the choices that an alias stands for."""
    text = ast.unparse(annotation) if isinstance(annotation, ast.expr) else annotation or "None"
    for name in api.__all__:
        text = text.replace(f"'{name}'", name).replace(getattr(api, name).__name__, name)
    return re.sub(r"\w+", lambda word: _spelled_out(word[0], owner), text)


def _spelled_out(name: str, owner: Any) -> str:
    kinds = options(getattr(sys.modules[owner.__module__], name, None))
    if all(get_origin(kind) is Literal for kind in kinds):
        return f"Literal{[choice for kind in kinds for choice in get_args(kind)]}"
    return " | ".join(kind.__name__ for kind in kinds) if len(kinds) > 1 else name


def _class(name: str, kind: type) -> str:
    rows = [(code(a.name), code(_type(a.annotation, a.owner)), a.meaning) for a in attributes(kind).values()]
    members = _ELSEWHERE.get(name) or table(("Member", "Type", "Meaning"), [*rows, *_methods(kind)])
    return paragraphs(f"### `{name}`", summary(kind), members)


def _methods(kind: type) -> Iterator[tuple[str, str, str]]:
    """Its properties, and `to_json`."""
    node = definition(kind)
    for method in node.body if node else ():
        if isinstance(method, ast.FunctionDef) and not method.name.startswith("_"):
            decorators = {ast.unparse(decorator) for decorator in method.decorator_list}
            if decorators & _PROPERTIES or method.name == "to_json":
                shown = method.name if decorators else f"{method.name}()"
                yield code(shown), code(_type(method.returns, kind)), prose(ast.get_docstring(method))
