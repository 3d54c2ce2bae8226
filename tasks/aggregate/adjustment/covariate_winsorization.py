"""Finds the winsorization limits of a covariate whose variance a few units dominate."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation import covariate_winsorization
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape


@dataclass(frozen=True)
class Clip:
    """The winsorization limits of a covariate, and the number of `units` that lie beyond them."""

    low: float
    high: float
    units: int = 0

    def applied(self, value: exp.Expr) -> exp.Expr:
        template = "CASE WHEN $x > $high THEN $high WHEN $x < $low THEN $low ELSE $x END"
        return sql(template, x=value, low=self.low, high=self.high)


def clip_of(engine: Engine, relation: str, value: exp.Expr, shape: Shape, sample: Floats) -> Clip | None:
    """None unless the values beyond the fences dominate the variance."""
    if not covariate_winsorization.may_be_dominated(shape) or covariate_winsorization.is_cleared_by(sample, shape):
        return None
    ranked = sql("nullif($x, 0)", x=value) if covariate_winsorization.is_sparse(shape) else value
    quantiles = engine.quantiles(sql(f"SELECT $x FROM {relation}", x=ranked), covariate_winsorization.levels(shape))
    low, high = covariate_winsorization.fences(shape, *quantiles)
    query = f"SELECT var_pop($bulk), count(CASE WHEN $bulk <> $x THEN 1 END) FROM {relation}"
    left, units = engine.row(sql(query, bulk=Clip(low, high).applied(value), x=value))
    return (
        Clip(low, high, units) if left < (1 - covariate_winsorization.DOMINANT) * shape.squares / shape.count else None
    )
