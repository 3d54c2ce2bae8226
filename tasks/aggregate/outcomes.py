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
class Outcomes:
    """The recipe for a table of the columns of `units` and, for metric number i:

    - `y{i}`, its value (a ratio's numerator), or NULL if the unit does not count for it;
    - `d{i}`, a ratio's denominator;
    - `raw{i}`, its value (a ratio's, for that unit) before its own cap.
    """

    dataset: Dataset
    caps: dict[str, float] = field(default_factory=dict)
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
        lowered = f"CASE WHEN {top} / nullif({bottom}, 0) > $cap THEN $cap * {bottom} ELSE {top} END"
        numerator = sql(lowered, cap=self.caps[name]) if name in self.caps else sql(top)
        return {f"y{index}": numerator, f"d{index}": sql(bottom)}

    def _parts(self, ratio: str) -> list[str]:
        return [f"y{position(self.dataset, part)}" for part in self.dataset.spec.parts(ratio)]

    def _raw(self, index: int, metric: Metric) -> exp.Expr:
        if metric.events:
            return sql(f"total{index}")
        table = self.dataset.units
        value = f"CASE WHEN {table.passes(metric.where)} THEN {table.numbers[str(metric.column)]} END"
        return sql(value if metric.drops_missing else f"coalesce({value}, 0)")


def capped(value: exp.Expr, limit: float | None) -> exp.Expr:
    return value if limit is None else sql("CASE WHEN $x > $limit THEN $limit ELSE $x END", x=value, limit=limit)


def cap_limit(engine: Engine, relation: str, column: str, cap: float | str | None) -> float | None:
    """A percentile is of the column's non-zero values, in all arms together."""
    if cap is None or (percentile := percentile_of(cap)) is None:
        return None if cap is None else float(cap)
    found = engine.quantiles(f"SELECT nullif({column}, 0) FROM {relation}", [percentile / 100], between=True)
    return found[0] if found else None


def with_caps(engine: Engine, outcomes: Outcomes) -> Outcomes:
    """Ratios come second, because they are made of values that are already capped."""
    dataset = outcomes.dataset
    for ratios in (False, True):
        caps = {
            name: (f"raw{position(dataset, name)}", metric.cap)
            for name, metric in dataset.spec.metrics.items()
            if metric.cap is not None and bool(metric.ratio) == ratios
        }
        if measured := [column for column, cap in caps.values() if percentile_of(cap) is not None]:
            uncapped = outcomes.query().subquery("outcomes")
            engine.view("uncapped", exp.select(*measured).from_(uncapped))
        limits = {name: cap_limit(engine, "uncapped", *each) for name, each in caps.items()}
        outcomes = replace(outcomes, caps=outcomes.caps | {k: v for k, v in limits.items() if v is not None})
    return outcomes
