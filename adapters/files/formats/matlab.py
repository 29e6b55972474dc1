"""The little of MATLAB that case files use: assignments of numbers, matrices and arithmetic.

It is a calculator, with no loops, files or calls beyond the functions listed here. All else is refused by line.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....agent.errors import InputError, Problem
from ..documents import MOST_DEPTH

Matrix = NDArray[np.float64]
Value = Matrix | str | list[Any]

MOST_TOKENS = 2_000_000
_MOST_CELLS_COMPUTED = 50_000_000
_TOKEN = re.compile(
    r"""(?P<gap>(?:[ \t\xa0]++|%[^\n]*+|\.\.\.[^\n]*+\n?)*+)(?:
    (?P<number>(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eE][+-]?\d++)?)
    |(?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)
    |(?P<text>(?<![\w)\]}'])'(?:[^'\n]|'')*+'|"[^"\n]*+")
    |(?P<sign>\.[*/^]|[\s\S]|\Z))""",
    re.VERBOSE | re.ASCII,
)
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_OPERATORS: dict[str, tuple[int, Callable[[Matrix, Matrix], Matrix]]] = {
    "+": (1, np.add),
    "-": (1, np.subtract),
    "*": (2, np.multiply),
    ".*": (2, np.multiply),
    "/": (2, np.divide),
    "./": (2, np.divide),
    "^": (4, np.power),
    ".^": (4, np.power),
}
_SIGN_BINDING = 3
_ENDS = ("\n", ";", ",", "")


class _Token(NamedTuple):
    kind: str
    text: str
    spaced: bool
    offset: int


class Script:
    """`variables` holds what it assigned. A field goes by its whole name, as in `mpc.bus`."""

    def __init__(self, text: str, origin: str, index_functions: Mapping[str, Mapping[str, int]]) -> None:
        self.variables: dict[str, Value] = {}
        self.result_name = "mpc"
        self._origin, self._index_functions = origin, index_functions
        self._text = _without_block_comments(text)
        self._tokens = _TOKEN.finditer(self._text)
        self._count = self._depth = self._cells = 0
        self._ends: list[int] = []
        self._token = self._next = _Token("sign", "\n", False, 0)
        self._take()
        with np.errstate(all="ignore"):
            while self._token.text and not (self._token.kind == "name" and self._token.text == "return"):
                self._statement()

    def _take(self, expected: str | None = None) -> _Token:
        token = self._token
        if expected is not None and token.text != expected:
            raise self._error(f"expected {expected!r}")
        self._count += 1
        if self._count > MOST_TOKENS:
            raise InputError(self._origin, f"is past the limit of {MOST_TOKENS:,} numbers and signs")
        self._token, match = self._next, next(self._tokens, None)
        if match and match.lastgroup:
            self._next = _Token(match.lastgroup, match[match.lastgroup], bool(match["gap"]), match.end("gap"))
        return token

    def _error(self, cause: str) -> InputError:
        offset = self._token.offset
        line = self._text[self._text.rfind("\n", 0, offset) + 1 :][:80].split("\n")[0].strip()
        number = self._text.count("\n", 0, offset) + 1
        return InputError(self._origin, [Problem(f"line {number}", f"{cause}, in {line!r}")])

    def _statement(self) -> None:
        first = self._token.text
        if first == "function":
            self.result_name = self._next.text
            while self._token.text not in ("\n", ""):
                self._take()
        elif first == "define_constants":
            self._take()
            for columns in self._index_functions.values():
                self.variables.update({name: _scalar(column) for name, column in columns.items()})
        elif first in ("end", "endfunction"):
            self._take()
        elif first == "[":
            self._name_columns()
        elif self._token.kind == "name" and (self._next.text == "=" or first in self.variables):
            self._assign()
        elif first not in _ENDS:
            raise self._error("only assignments are read, since nothing in the file is run")
        if self._token.text not in _ENDS:
            raise self._error(f"{self._token.text!r} is not understood")
        self._take()

    def _name_columns(self) -> None:
        names = []
        self._take("[")
        while self._token.kind == "name" or self._token.text in (",", "~"):
            if (name := self._take().text) != ",":
                names.append(name)
        self._take("]")
        self._take("=")
        if self._token.text not in self._index_functions:
            raise self._error(f"{self._token.text} is not run; only {', '.join(self._index_functions)} are known")
        self.variables.update(zip(names, map(_scalar, self._index_functions[self._take().text].values()), strict=False))

    def _assign(self) -> None:
        name = self._take().text
        if self._token.text == "=":
            self._take()
            self.variables[name] = self._value()
            return
        target = self._counted(self._numeric(self.variables[name])).copy()
        rows, columns = self._subscripts(target)
        self._take("=")
        value = self._numeric(self._value())
        if value.size != 1 and value.shape != (rows.size, columns.size):
            raise self._error("the two sides differ in size")
        target[np.ix_(rows, columns)] = value
        self.variables[name] = target

    def _value(self, *, in_row: bool = False) -> Value:
        start = self._expression(0, in_row)
        if self._token.text != ":":
            return start
        self._take()
        first, last = self._numeric(start), self._numeric(self._expression(0, in_row))
        if first.size != 1 or last.size != 1 or not abs(last.item() - first.item()) < MOST_TOKENS:
            raise self._error("the range cannot be used")
        return self._counted(first + np.arange(math.floor(last.item() - first.item()) + 1))

    def _expression(self, least_binding: int, in_row: bool) -> Value:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise self._error(f"it is nested deeper than the limit of {MOST_DEPTH} levels")
        left: Value
        if self._token.text in ("+", "-"):
            sign = -1.0 if self._take().text == "-" else 1.0
            left = sign * self._numeric(self._expression(max(least_binding, _SIGN_BINDING), in_row))
        else:
            left = self._operand(in_row)
        while (symbol := self._token.text) in _OPERATORS and _OPERATORS[symbol][0] > least_binding:
            # In a matrix, "1 -2" is two numbers and "1 - 2" is one.
            if in_row and symbol in "+-" and self._token.spaced and not self._next.spaced:
                break
            self._take()
            binding, operate = _OPERATORS[symbol]
            a, b = self._numeric(left), self._numeric(self._expression(binding, in_row))
            elementwise = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}.get(symbol, True)
            if not elementwise or (a.shape != b.shape and 1 not in (a.size, b.size)):
                raise self._error(f"{symbol} is only done element by element, on equal sizes")
            left = self._counted(operate(a, b))
        self._depth -= 1
        return left

    def _operand(self, in_row: bool) -> Value:
        kind, text = self._token.kind, self._token.text
        called = self._next.text == "(" and not (in_row and self._next.spaced)
        if text in ("[", "{"):
            return self._matrix()
        if kind == "name" and text not in self.variables and called and text in _FUNCTIONS:
            self._take()
            return self._counted(_FUNCTIONS[text](self._numeric(self._operand(False))))
        if text == "end" and self._ends:
            self._take()
            return _scalar(self._ends[-1])
        if kind == "name" and text not in self.variables and text not in _CONSTANTS:
            raise self._error(f"{text} is not known, and nothing in the file is run")
        if kind == "sign" and text != "(":
            raise self._error(f"a value was expected, not {text!r}" if text else "the file ends too soon")
        self._take()
        if kind == "sign":
            inner = self._value()
            self._take(")")
            return inner
        if kind == "text":
            return text[1:-1].replace("''", "'")
        if text not in self.variables:
            return _scalar(_CONSTANTS[text] if kind == "name" else float(text))
        if not called:
            return self.variables[text]
        whole = self._numeric(self.variables[text])
        return self._counted(whole[np.ix_(*self._subscripts(whole))])

    def _matrix(self) -> Value:
        closer = "]" if self._take().text == "[" else "}"
        rows: list[list[Any]] = [[]]
        while True:
            token = self._token
            if token.text in ("\n", ";", closer):
                if closer == "]" and rows[-1] and len(rows[-1]) != len(rows[0]):
                    raise self._error(f"the row has {len(rows[-1])} values and the first has {len(rows[0])}")
                if self._take().text == closer:
                    break
                rows += [[]] if rows[-1] else []
            elif token.text == ",":
                self._take()
            elif closer == "}":
                rows[-1].append(self._value(in_row=True))
            elif token.kind == "number" and self._next.kind == "number" and self._next.spaced:
                rows[-1].append(float(self._take().text))
            elif (part := self._counted(self._numeric(self._value(in_row=True)))).shape[0] > 1:
                raise self._error("a matrix inside a matrix is not read")
            else:
                rows[-1] += part.ravel().tolist()
                if not self._token.spaced and self._token.text not in (*_ENDS, closer):
                    raise self._error(f"{self._token.text!r} is not understood")
        if closer == "}":
            return [cell for row in rows for cell in row]
        return np.array([row for row in rows if row], dtype=float, ndmin=2)

    def _subscripts(self, matrix: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        chosen = []
        for size, before in zip(matrix.shape, "(,", strict=True):
            self._take(before)
            if self._token.text == ":":
                self._take()
                chosen.append(np.arange(size))
                continue
            self._ends.append(size)
            places = self._numeric(self._value()).ravel()
            self._ends.pop()
            if not np.all((places >= 1) & (places <= size) & (places == np.floor(places))):
                raise self._error(f"an index is not a whole number from 1 to {size}")
            chosen.append(places.astype(np.intp) - 1)
        self._take(")")
        if chosen[0].size * chosen[1].size > MOST_TOKENS:
            raise self._error("the selection is too large")
        return chosen[0], chosen[1]

    def _numeric(self, value: Value) -> Matrix:
        if isinstance(value, str | list):
            raise self._error("a number was expected")
        return value

    def _counted(self, matrix: Matrix) -> Matrix:
        self._cells += matrix.size
        if self._cells > _MOST_CELLS_COMPUTED or matrix.size > MOST_TOKENS:
            raise self._error("it computes more numbers than a case can need")
        return matrix


def _scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=float)


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            lines[number] = ""
    return "\n".join(lines)
