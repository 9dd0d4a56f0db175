"""Linear constraints as a study file writes them, such as ``"2 * web + flange <= 0.3"``."""

import ast
import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.external.keys import is_number
from dfo_engine.space.constraint_arguments import Labelled
from dfo_engine.space.names import suggest

_SIGNS = str.maketrans(
    {"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"}
)
#: The limits of left minus right. Among real numbers, < is as good as <=.
_LIMITS = {
    **dict.fromkeys([ast.Lt, ast.LtE], (-np.inf, 0.0)),
    **dict.fromkeys([ast.Gt, ast.GtE], (0.0, np.inf)),
    ast.Eq: (0.0, 0.0),
}
_FORM = (
    'Write sums of parameters and numbers with <=, >= or =, as in "2 * a + b <= 0.5", with a '
    "* for each product and a decimal point."
)
_PARAMETER = "parameter__"


def read_linear(text: str, names: Sequence[str], outputs: Collection[str]) -> list[Labelled]:
    """Return the rows of one constraint, or raise a ValueError. Nothing in it is executed."""
    try:
        return _Reader(names, outputs).rows(text)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"constraints: {text!r} cannot be read. {_FORM}") from None
    except ValueError as error:
        raise ValueError(f"constraints: {text!r} {error}") from None


class _Reader:
    def __init__(self, names: Sequence[str], outputs: Collection[str]) -> None:
        self._names, self._outputs = list(names), outputs

    def rows(self, text: str) -> list[Labelled]:
        comparison = ast.parse(self._as_python(text), mode="eval").body
        if not isinstance(comparison, ast.Compare):
            raise SyntaxError
        with np.errstate(all="ignore"):
            sides = [self._terms(each) for each in (comparison.left, *comparison.comparators)]
        if not np.isfinite(sides).all():
            raise ValueError("holds a number that is not finite; leave that side out.")
        rows: list[tuple[Vector, float, float]] = []
        for (left, right), operator in zip(pairwise(sides), comparison.ops, strict=True):
            if type(operator) not in _LIMITS:
                raise SyntaxError
            terms, (low, high) = left - right, _LIMITS[type(operator)]
            if not left[:-1].any():  # so that results show the side that has the parameters
                terms, low, high = -terms, -high, -low
            factors, low, high = terms[:-1], low - terms[-1] + 0.0, high - terms[-1] + 0.0
            if not factors.any():
                raise ValueError("does not depend on any parameter.")
            if rows and np.array_equal(rows[-1][0], factors):  # as in 0 <= a - b <= 1
                _, earlier_low, earlier_high = rows.pop()
                low, high = max(low, earlier_low), min(high, earlier_high)
            if low > high:
                raise ValueError("has crossed limits, which nothing meets; put the lower first.")
            rows.append((factors, low, high))
        label = " ".join(text.split())
        labels = [label] if len(rows) == 1 else [f"{label} ({k + 1})" for k in range(len(rows))]
        return [Labelled(each, *row) for each, row in zip(labels, rows, strict=True)]

    def _as_python(self, text: str) -> str:
        """Replace the parameters' names, which may hold dots or spaces, and a single =."""
        longest_first = sorted(self._names, key=len, reverse=True)
        names = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, longest_first))})(?!\w)")
        text = names.sub(lambda name: f"{_PARAMETER}{self._names.index(name[0])}", text)
        if "#" in text:
            raise SyntaxError
        return re.sub(r"(?<![<>=!])=(?![<>=])", "==", " ".join(text.translate(_SIGNS).split()))

    def _terms(self, node: ast.expr) -> Vector:
        """Return the factor of each parameter in an expression, and then its constant."""
        terms = np.zeros(len(self._names) + 1)
        match node:
            case ast.Constant(value=int() | float() as number) if is_number(number):
                terms[-1] = number
            case ast.Name(id=name):
                terms[self._index(name)] = 1.0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                terms = self._terms(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right):
                terms = _combined(self._terms(left), operator, self._terms(right))
            case ast.Call():
                raise _not_linear()
            case _:
                raise SyntaxError
        return terms

    def _index(self, name: str) -> int:
        if name in (marked := [f"{_PARAMETER}{j}" for j in range(len(self._names))]):
            return marked.index(name)
        if name in self._outputs:
            raise ValueError(f"names the output {name!r}; limit it by its bounds in [outputs].")
        raise ValueError(f"names {name!r}, which is no parameter. {suggest(name, self._names)}")


def _combined(left: Vector, operator: ast.operator, right: Vector) -> Vector:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not left[:-1].any():
            return left[-1] * right
        case ast.Mult() if not right[:-1].any():
            return left * right[-1]
        case ast.Div() if not right[:-1].any():
            return left / right[-1]
    raise _not_linear()


def _not_linear() -> ValueError:
    return ValueError(
        "is not linear: parameters may only be added, and multiplied or divided by numbers. Have "
        "the program print this quantity, and limit it in [outputs]."
    )
