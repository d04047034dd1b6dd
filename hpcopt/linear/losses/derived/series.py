"""Truncated power series, whose arithmetic writes the code that computes their coefficients.

A formula written with NumPy's functions is called once, on the series margin + t. What comes back
holds the Taylor coefficients f(margin), f'(margin), f''(margin) / 2, ... as names in a program
without loops. A function y(x) follows from its differential equation y' = s x', one coefficient
after another (Griewank and Walther, Evaluating Derivatives, chapter 13):

    y_k = sum over j = 1..k of (j / k) x_j s_(k-j)
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hpcopt.errors import InputError

Formula = Callable[[Any, Any], Any]  # of a margin and a target


class Expansion(NamedTuple):
    """An expansion is the body of a function of `x` and `target` that returns Taylor terms in x."""

    body: str
    is_piecewise: bool  # whether the formula branches on x


def expand(formula: Formula, degree: int) -> Expansion:
    """Write the code for a formula's Taylor coefficients in its first argument."""
    program = _Program(degree)
    x = Series(program, ["x", "1.0"] if degree else ["x"])
    result = program.series(formula(x, Series(program, ["target"])))
    terms = "".join(f"{result[k] or '0.0'}, " for k in range(degree + 1))
    lines = [*program.lines, f"return ({terms})"]
    return Expansion("".join(f"    {line}\n" for line in lines), program.is_piecewise)


class _Program:
    """A program is the assignments that have been written so far."""

    def __init__(self, degree: int) -> None:
        self.degree, self.is_piecewise = degree, False
        self.lines: list[str] = []

    def let(self, expression: str) -> str:
        """Assign an expression to a new name, and return the name. The empty text means zero."""
        if not expression:
            return ""
        self.lines.append(f"v{len(self.lines)} = {expression}")
        return f"v{len(self.lines) - 1}"

    def series(self, value: Any) -> Series:
        """Return a series as it is, and a number as a constant series."""
        return value if isinstance(value, Series) else Series(self, [f"({float(value)!r})"])


class Series(NDArrayOperatorsMixin):
    """A series holds the names of its coefficients. NumPy's functions and operators act on it."""

    def __init__(self, program: _Program, terms: list[str]) -> None:
        self.program, self.terms = program, terms

    def __getitem__(self, k: int) -> str:
        """Return the name of a coefficient, or the empty text if it is known to be zero."""
        return self.terms[k] if k < len(self.terms) else ""

    def __bool__(self) -> NoReturn:
        raise InputError("a loss's formula cannot branch with `if`. Use np.where.")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Series:
        return self._apply(function.__name__, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, named: Any) -> Series:
        return self._apply(function.__name__, inputs)

    @property
    def varies(self) -> bool:
        return any(self.terms[1:])

    def continued(self, first: str, term: Callable[[Series, int], str]) -> Series:
        """Return the series that starts with `first`, and goes on by `term(series so far, k)`."""
        result = Series(self.program, [self.program.let(first)])
        for k in range(1, self.program.degree + 1):
            result.terms.append(self.program.let(term(result, k)))
        return result

    def _apply(self, name: str, inputs: Sequence[Any]) -> Series:
        arguments = [self.program.series(value) for value in inputs]
        if name in _COMPARISONS:
            a, b = arguments
            self.program.is_piecewise |= a.varies or b.varies
            return _comparison(a, _COMPARISONS[name], b)
        if name == "power" and not isinstance(inputs[1], Series):
            return _power(arguments[0], float(inputs[1]))
        if name not in _RULES:
            usable = ", ".join(sorted(set(_RULES) - _OPERATORS))
            raise InputError(f"a loss's formula cannot use {name}. It has arithmetic and {usable}.")
        return _RULES[name](*arguments)


def _sum(products: Iterable[Sequence[str]]) -> str:
    """Write a sum of products, without those that have a factor of zero."""
    return " + ".join(" * ".join(factors) for factors in products if all(factors))


def _difference(a: str, b: str) -> str:
    return f"{a} - ({b})" if b else a


def _quotient(a: str, b: str) -> str:
    return f"({a}) / {b}" if a else ""


def _integral(x: Series, slopes: Series, k: int) -> str:
    """Write coefficient k of y, where y' = slopes * x'."""
    return _sum((repr(j / k), x[j], slopes[k - j]) for j in range(1, k + 1))


def _add(a: Series, b: Series) -> Series:
    return a.continued(f"{a[0]} + {b[0]}", lambda _, k: _sum([[a[k]], [b[k]]]))


def _subtract(a: Series, b: Series) -> Series:
    return a.continued(f"{a[0]} - {b[0]}", lambda _, k: _difference(a[k], b[k]))


def _multiply(a: Series, b: Series) -> Series:
    return a.continued(
        f"{a[0]} * {b[0]}", lambda _, k: _sum((a[j], b[k - j]) for j in range(k + 1))
    )


def _divide(a: Series, b: Series) -> Series:
    def term(y: Series, k: int) -> str:
        return _quotient(_difference(a[k], _sum((y[j], b[k - j]) for j in range(k))), b[0])

    return a.continued(f"{a[0]} / {b[0]}", term)


def _exp(x: Series) -> Series:
    return x.continued(f"exp({x[0]})", lambda y, k: _integral(x, y, k))


def _with_slopes(x: Series, function: str, slopes: Series) -> Series:
    """Return a function of x whose derivative is a known series."""
    return x.continued(f"{function}({x[0]})", lambda _, k: _integral(x, slopes, k))


def _power(x: Series, exponent: float) -> Series:
    if exponent.is_integer() and 1 <= exponent <= 8:  # Products are right for negative x too.
        return reduce(_multiply, [x] * int(exponent))

    def term(y: Series, k: int) -> str:
        weighted = ((f"({(exponent + 1) * j / k - 1!r})", x[j], y[k - j]) for j in range(1, k + 1))
        return _quotient(_sum(weighted), x[0])

    if exponent == 0.5:
        return x.continued(f"sqrt({x[0]})", term)
    if exponent.is_integer():
        return x.continued(f"{x[0]} ** {int(exponent)}", term)
    return x.continued(f"exp({exponent!r} * log({x[0]}))", term)


def _comparison(a: Series, operator: str, b: Series) -> Series:
    return Series(a.program, [a.program.let(f"1.0 if {a[0]} {operator} {b[0]} else 0.0")])


def _where(condition: Series, a: Series, b: Series) -> Series:
    def term(_: Series | None, k: int) -> str:
        return f"{a[k] or 0.0} if {condition[0]} else {b[k] or 0.0}" if a[k] or b[k] else ""

    return a.continued(term(None, 0), term)


def _logaddexp(a: Series, b: Series) -> Series:
    """Both branches are the same smooth function, so the formula is not piecewise for this."""
    is_larger = _comparison(a, ">", b)
    larger, smaller = _where(is_larger, a, b), _where(is_larger, b, a)
    return larger + np.log1p(np.exp(smaller - larger))


_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "negative": lambda x: 0 - x,
    "power": lambda x, exponent: np.exp(exponent * np.log(x)),
    "square": lambda x: x * x,
    "sqrt": lambda x: _power(x, 0.5),
    "exp": _exp,
    "expm1": lambda x: _with_slopes(x, "expm1", _exp(x)),
    "log": lambda x: _with_slopes(x, "log", 1 / x),
    "log1p": lambda x: _with_slopes(x, "log1p", 1 / (1 + x)),
    "logaddexp": _logaddexp,
    "xlogy": lambda x, y: _where(_comparison(x, "==", 0 * x), 0 * x, x * np.log(y)),
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "absolute": lambda x: np.where(x < 0, -x, x),
    "maximum": lambda a, b: np.where(a > b, a, b),
    "minimum": lambda a, b: np.where(a < b, a, b),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "where": _where,
}
_OPERATORS = {"add", "subtract", "multiply", "divide", "negative", "power"}
