"""Builds the SQL for each unit's value of each metric, after any cap (winsorization), floor or threshold."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.spec import Metric
from liftsift.spec.parsing.field_types import parse_percentile
from liftsift.tasks.aggregate.metrics.activation import IS_ACTIVATED
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.metrics.quantiles import LinearisedQuantiles
from liftsift.tasks.ingest import Dataset

# A sum such as 0.1 + 0.7 falls short of 0.8 by rounding alone.
SLACK = 1e-12


@dataclass(frozen=True)
class Cap:
    """The limit at which a metric's values are capped.

    Where values are zero or negative, as refunds are, a cap is a floor: zero must stay zero.
    """

    limit: float
    is_floor: bool = False

    def binds(self, value: exp.Expr) -> exp.Expr:
        return sql("$limit > $x" if self.is_floor else "$x > $limit", x=value, limit=self.limit)


@dataclass(frozen=True)
class Outcomes:
    """The caps, floors and quantile scores that define a table with the columns of `units` and, for metric number i:

    - `y{i}`, its value (a ratio's numerator, or a quantile's score), or NULL if the unit does not count for it;
    - `d{i}`, a ratio's denominator, or the number of a quantile's events;
    - `raw{i}`, its value (a ratio's, for that unit) before it is `shaped`;
    - `exposed{i}`, its value had there been no activation.
    """

    dataset: Dataset
    caps: dict[str, Cap] = field(default_factory=dict)
    floors: dict[str, Cap] = field(default_factory=dict)
    tangents: dict[str, LinearisedQuantiles] = field(default_factory=dict)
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
                simple |= self._simple(name, index, metric)
        query = select(simple, keep="*").from_(self.units)
        return select(ratios, keep="*").from_(query.subquery("simple")) if ratios else query

    def formulas(self, name: str) -> dict[str, exp.Expr]:
        """Those of a metric's columns that follow from totals of events, for a unit that counts.

        A cap on a ratio limits each unit's own ratio, by lowering its numerator.
        """
        metric, index = self.dataset.spec.metrics[name], position(self.dataset, name)
        if not metric.ratio:
            return {f"y{index}": self.shaped(name, sql(f"total{index}"))} if metric.events else {}
        top, bottom = self._parts(name)
        numerator = sql(top)
        if cap := self.caps.get(name):
            binds = cap.binds(sql(f"{top} / nullif({bottom}, 0)"))
            numerator = sql(f"CASE WHEN $binds THEN $limit * {bottom} ELSE {top} END", binds=binds, limit=cap.limit)
        return {f"y{index}": numerator, f"d{index}": sql(bottom)}

    def _parts(self, ratio: str) -> list[str]:
        return [f"y{position(self.dataset, part)}" for part in self.dataset.spec.parts(ratio)]

    def shaped(self, name: str, value: exp.Expr) -> exp.Expr:
        metric = self.dataset.spec.metrics[name]
        if metric.at_least is not None:
            return sql("($x >= $least)::DOUBLE", x=value, least=metric.at_least - SLACK * abs(metric.at_least))
        if name in self.tangents and not metric.has_denominator:
            return self.tangents[name].as_sql(value)
        return capped(capped(value, self.floors.get(name)), self.caps.get(name))

    def _simple(self, name: str, index: int, metric: Metric) -> dict[str, Sql]:
        spec, table = self.dataset.spec, self.dataset.units
        raw, exposed = sql(f"total{index}"), sql(f"total{index}_exposed")
        if not metric.events:
            value = f"CASE WHEN {table.passes(metric.where)} THEN {table.numbers[str(metric.column)]} END"
            raw = exposed = sql(value if metric.drops_missing else f"coalesce({value}, 0)")
            raw = sql("CASE WHEN $counts THEN $x END", counts=IS_ACTIVATED, x=raw) if spec.activation else raw
        found: dict[str, Sql] = {f"raw{index}": raw, f"y{index}": self.shaped(name, raw)}
        found |= {f"d{index}": f"counted{index}"} if metric.has_denominator else {}
        return found | (
            {f"exposed{index}": self.shaped(name, exposed)} if spec.activation and spec.has_diluted_effect(name) else {}
        )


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
    share, nonzero = (parse_percentile(cap) or 0) / 100, f"SELECT nullif({column}, 0) FROM {relation}"
    if not (limits := engine.quantiles(nonzero, [share, 1 - share], between=True) if share else [float(cap)] * 2):
        return None
    is_floor = limits[0] < 0 and bool(engine.rows(f"SELECT 1 FROM {relation} WHERE {column} = 0 LIMIT 1"))
    return Cap(limits[is_floor], is_floor)


def floor_of(engine: Engine, relation: str, column: str, floor: float | str | None) -> Cap | None:
    """A percentile is of all the column's values."""
    share = (parse_percentile(floor or 0) or 0) / 100
    limits = engine.quantiles(f"SELECT {column} FROM {relation}", [share], between=True) if share else [floor]
    return next((Cap(float(limit), is_floor=True) for limit in limits if limit is not None), None)


def with_limits(engine: Engine, outcomes: Outcomes) -> Outcomes:
    """Ratios come last, because they are made of values that are already capped."""
    dataset = outcomes.dataset
    if floored := {name: each.floor for name, each in dataset.spec.metrics.items() if each.floor is not None}:
        engine.view("unfloored", outcomes.query())
        floors = {
            name: floor_of(engine, "unfloored", f"raw{position(dataset, name)}", x) for name, x in floored.items()
        }
        outcomes = replace(outcomes, floors={name: each for name, each in floors.items() if each})
    for ratios in (False, True):
        caps = {
            name: (f"raw{position(dataset, name)}", metric.cap)
            for name, metric in dataset.spec.metrics.items()
            if metric.cap is not None and bool(metric.ratio) == ratios
        }
        if measured := [column for column, cap in caps.values() if parse_percentile(cap) is not None or float(cap) < 0]:
            uncapped = outcomes.query().subquery("outcomes")
            engine.view("uncapped", exp.select(*measured).from_(uncapped))
        limits = {name: cap_of(engine, "uncapped", *each) for name, each in caps.items()}
        outcomes = replace(outcomes, caps=outcomes.caps | {k: v for k, v in limits.items() if v is not None})
    return outcomes
