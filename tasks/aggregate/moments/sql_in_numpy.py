"""Evaluates simple SQL expressions in NumPy, so that the trend has the same caps and ratios as the total."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sqlglot import exp

OPERATORS: dict[type[exp.Expr], Callable[[Any, Any], Any]] = {
    exp.Mul: np.multiply,
    exp.Div: np.divide,
    exp.GT: np.greater,
    exp.GTE: lambda value, least: 1.0 * (value >= least),
    exp.Nullif: lambda value, gap: np.where(value == gap, np.nan, value),
}


def evaluated(formula: exp.Expr, column: Callable[[str], np.ndarray]) -> Any:
    """NULL is NaN."""
    with np.errstate(all="ignore"):
        return _value(formula, column)


def _value(node: exp.Expr, column: Callable[[str], np.ndarray]) -> Any:
    if isinstance(node, exp.Column):
        return column(node.name)
    if isinstance(node, exp.Literal):
        return float(node.name)
    if isinstance(node, exp.Paren | exp.Cast):
        return _value(node.this, column)
    if isinstance(node, exp.Case):
        (case,) = node.args["ifs"]
        return np.where(*(_value(each, column) for each in (case.this, case.args["true"], node.args["default"])))
    return OPERATORS[type(node)](_value(node.this, column), _value(node.expression, column))
