"""Users' mobilities and running costs as UFL."""

import math
import operator
from collections.abc import Callable
from typing import Any

import ufl
from ufl import conditional, ln, ne, sqrt
from ufl.core.expr import Expr
import dolfinx

from fenicsbary.problem.expression import FUNCTIONS, Algebra, Expression


def as_ufl(formula: Expression, mesh: dolfinx.mesh.Mesh, **variables: Expr) -> Expr:
    # As constants, numbers are not folded in Python, where 1/0 raises, and need no new compilation when they change.
    return formula.interpret({**_UFL, "number": lambda value: dolfinx.fem.Constant(mesh, value)}, variables)


def _indicator(test: Callable[..., Any]) -> Callable[..., Expr]:
    return lambda *arguments: conditional(test(*arguments), 1.0, 0.0)


def _floor(a: Expr) -> Expr:
    """UFL has no floor. A double near 1.5 × 2⁵² has no fraction, so adding and subtracting that rounds `a`."""
    nearest = (a + 1.5 * 2**52) - 1.5 * 2**52
    return nearest - conditional(nearest > a, 1.0, 0.0)


_COMPARISONS = {"less": ufl.lt, "less_equal": ufl.le, "greater": ufl.gt, "greater_equal": ufl.ge, "equal": ufl.eq}
_UFL: Algebra = {
    **{name: getattr(ufl, name) for name in FUNCTIONS if hasattr(ufl, name)},
    **{name: _indicator(test) for name, test in _COMPARISONS.items()},
    "not_equal": _indicator(ne),
    "logical_not": _indicator(lambda a: ufl.eq(a, 0)),
    "logical_and": _indicator(lambda a, b: ufl.And(ne(a, 0), ne(b, 0))),
    "logical_or": _indicator(lambda a, b: ufl.Or(ne(a, 0), ne(b, 0))),
    "where": lambda test, yes, no: conditional(ne(test, 0), yes, no),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda a: a,
    "pow": operator.pow,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "mod": lambda a, b: a - b * _floor(a / b),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "log": ln,
    "log2": lambda a: ln(a) / math.log(2),
    "log10": lambda a: ln(a) / math.log(10),
    "asinh": lambda a: ufl.sign(a) * ln(abs(a) + sqrt(a * a + 1)),
    "acosh": lambda a: ln(a + sqrt(a * a - 1)),
    "atanh": lambda a: ln((1 + a) / (1 - a)) / 2,
}
