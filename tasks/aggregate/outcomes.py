"""Each unit's value of each metric, with its cap."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.spec import Metric
from liftsift.spec.values import percentile_of
from liftsift.tasks.aggregate.measures import position
from liftsift.tasks.ingest import Dataset


@dataclass(frozen=True)
class Cap:
    """Where values are zero or negative, as refunds are, a cap is a floor: zero must stay zero."""

    limit: float
    is_floor: bool = False

    def binds(self, value: exp.Expr) -> exp.Expr:
        return sql("$limit > $x" if self.is_floor else "$x > $limit", x=value, limit=self.limit)


@dataclass(frozen=True)
class Outcomes:
    """The recipe for a table of the columns of `units` and, for metric number i:

    - `y{i}`, its value (a ratio's numerator), or NULL if the unit does not count for it;
    - `d{i}`, a ratio's denominator;
    - `raw{i}`, its value (a ratio's, for that unit) before its own cap.
    """

    dataset: Dataset
    caps: dict[str, Cap] = field(default_factory=dict)
    units: str = "baseline"

    def query(self) -> exp.Select:
        simple: dict[str, Sql] = {}
        ratios: dict[str, Sql] = {}
        for name, metric in self.dataset.spec.metrics.items():
            index = position(self.dataset, name)
            if metric.ratio:
                (top, bottom), formulas = self._parts(name), self.formulas(name)
                numerator = sql(f"CASE WHEN {bottom} IS NOT NULL THEN $y END", y=formulas[f"y{index}"])
                ratios |= formulas | {f"raw{index}": f"{top} / nullif({bottom}, 0)", f"y{index}": numerator}
            else:
                raw = self._raw(index, metric)
                simple |= {f"raw{index}": raw, f"y{index}": capped(raw, self.caps.get(name))}
        query = select(simple, keep="*").from_(self.units)
        return select(ratios, keep="*").from_(query.subquery("simple")) if ratios else query

    def formulas(self, name: str) -> dict[str, exp.Expr]:
        """Those of a metric's columns that follow from totals of events, for a unit that counts.

        A cap on a ratio limits each unit's own ratio, by lowering its numerator.
        """
        metric, index = self.dataset.spec.metrics[name], position(self.dataset, name)
        if not metric.ratio:
            return {f"y{index}": capped(self._raw(index, metric), self.caps.get(name))} if metric.events else {}
        top, bottom = self._parts(name)
        numerator = sql(top)
        if cap := self.caps.get(name):
            binds = cap.binds(sql(f"{top} / nullif({bottom}, 0)"))
            numerator = sql(f"CASE WHEN $binds THEN $limit * {bottom} ELSE {top} END", binds=binds, limit=cap.limit)
        return {f"y{index}": numerator, f"d{index}": sql(bottom)}

    def _parts(self, ratio: str) -> list[str]:
        return [f"y{position(self.dataset, part)}" for part in self.dataset.spec.parts(ratio)]

    def _raw(self, index: int, metric: Metric) -> exp.Expr:
        if metric.events:
            return sql(f"total{index}")
        table = self.dataset.units
        value = f"CASE WHEN {table.passes(metric.where)} THEN {table.numbers[str(metric.column)]} END"
        return sql(value if metric.drops_missing else f"coalesce({value}, 0)")


def capped(value: exp.Expr, cap: Cap | None) -> exp.Expr:
    return (
        sql("CASE WHEN $binds THEN $limit ELSE $x END", x=value, binds=cap.binds(value), limit=cap.limit)
        if cap
        else value
    )


def cap_of(engine: Engine, relation: str, column: str, cap: float | str | None) -> Cap | None:
    """A percentile is of the column's non-zero values, in all arms together. A floor's counts from the other end."""
    if cap is None:
        return None
    share, nonzero = (percentile_of(cap) or 0) / 100, f"SELECT nullif({column}, 0) FROM {relation}"
    if not (limits := engine.quantiles(nonzero, [share, 1 - share], between=True) if share else [float(cap)] * 2):
        return None
    is_floor = limits[0] < 0 and bool(engine.rows(f"SELECT 1 FROM {relation} WHERE {column} = 0 LIMIT 1"))
    return Cap(limits[is_floor], is_floor)


def with_caps(engine: Engine, outcomes: Outcomes) -> Outcomes:
    """Ratios come second, because they are made of values that are already capped."""
    dataset = outcomes.dataset
    for ratios in (False, True):
        caps = {
            name: (f"raw{position(dataset, name)}", metric.cap)
            for name, metric in dataset.spec.metrics.items()
            if metric.cap is not None and bool(metric.ratio) == ratios
        }
        if measured := [column for column, cap in caps.values() if percentile_of(cap) is not None or float(cap) < 0]:
            uncapped = outcomes.query().subquery("outcomes")
            engine.view("uncapped", exp.select(*measured).from_(uncapped))
        limits = {name: cap_of(engine, "uncapped", *each) for name, each in caps.items()}
        outcomes = replace(outcomes, caps=outcomes.caps | {k: v for k, v in limits.items() if v is not None})
    return outcomes
