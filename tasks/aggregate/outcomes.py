"""Each unit's value of each metric, as of any moment."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.spec import Metric
from liftsift.spec.values import percentile_of
from liftsift.tasks.aggregate.daily import EXPERIMENT, daily_table, day_total, kind_of, over_days, position
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, micros


@dataclass(frozen=True)
class Outcomes:
    """The recipe for a table of `baseline`'s columns and, for metric number i:

    - `y{i}`, its value (a ratio's numerator), or NULL if the unit does not count for it;
    - `d{i}`, a ratio's denominator;
    - `raw{i}`, its value (a ratio's, for that unit) before its own cap.
    """

    dataset: Dataset
    caps: dict[str, float] = field(default_factory=dict)

    def query(self, cutoff: int, until: exp.Select | None = None) -> exp.Select:
        """`until` narrows it to some of the units, each with the `last_day` on which its events count."""
        metrics = self.dataset.spec.metrics
        simple: dict[str, Sql] = {}
        ratios: dict[str, Sql] = {}
        for name, metric in metrics.items():
            index = position(self.dataset, name)
            if metric.ratio:
                ratios |= self._ratio(name, index, *(f"y{position(self.dataset, part)}" for part in metric.ratio))
            else:
                raw = sql(self._raw(name, metric, cutoff))
                simple |= {f"raw{index}": raw, f"y{index}": capped(raw, self.caps.get(name))}
        query = self._joined(select(simple, keep="baseline.*").from_("baseline"), cutoff, until)
        if until:
            query = query.join(until.subquery("followed"), on="followed.unit = baseline.unit")
        if cutoff < self.dataset.timeline.cutoff:
            query = query.where(f"coalesce(moment < {cutoff}, TRUE)")
        return select(ratios, keep="*").from_(query.subquery("simple")) if ratios else query

    def _joined(self, query: exp.Select, cutoff: int, until: exp.Select | None) -> exp.Select:
        dataset = self.dataset
        so_far = f"phase = {EXPERIMENT} AND coalesce(slot <= {dataset.timeline.day(cutoff - 1)}, TRUE)"
        for source, table in dataset.logs.items():
            totals: dict[str, Sql] = {}
            for name, metric in dataset.spec.metrics_on(source).items():
                index = position(dataset, name)
                totals[f"sum{index}"] = over_days(kind_of(metric), day_total(dataset, name), f"events{index}")
            per_unit = select(totals, keep="unit").from_(daily_table(table)).where(so_far).group_by("unit")
            if until:
                per_unit = per_unit.join(until.subquery("followed"), using="unit").where("slot <= last_day")
            alias = f"{table.name}_totals"
            query = query.join(per_unit.subquery(alias), on=f"{alias}.unit = baseline.unit", join_type="left")
        return query

    def _raw(self, name: str, metric: Metric, cutoff: int) -> str:
        dataset = self.dataset
        if metric.events:
            value = f"sum{position(dataset, name)}"
        else:
            value = (
                f"CASE WHEN {dataset.units.passes(metric.where)} THEN {dataset.units.numbers[str(metric.column)]} END"
            )
        if not metric.drops_missing:
            value = f"coalesce({value}, 0)"
        closed = self.closed(metric, cutoff)
        return f"CASE WHEN {closed[0]} <= {closed[1]} THEN {value} END" if closed else value

    def closed(self, metric: Metric, cutoff: int) -> tuple[str, int] | None:
        """For a metric with a window: a column of the units, and the most that it can be if theirs has closed."""
        if not (metric.events and metric.window):
            return None
        span = micros(metric.delay) + micros(metric.window)
        if self.dataset.tables[metric.events].date_only:
            return "day", (self.dataset.timeline.wall_clock(cutoff) - span) // DAY
        return "moment", cutoff - span

    def _ratio(self, name: str, index: int, top: str, bottom: str) -> dict[str, Sql]:
        """A cap on a ratio limits each unit's own ratio, by lowering its numerator."""
        numerator: Sql = f"CASE WHEN {bottom} IS NOT NULL THEN {top} END"
        own = f"{top} / nullif({bottom}, 0)"
        if name in self.caps:
            lowered = f"CASE WHEN {own} > $cap THEN $cap * {bottom} ELSE {numerator} END"
            numerator = sql(lowered, cap=self.caps[name])
        return {f"raw{index}": own, f"y{index}": numerator, f"d{index}": bottom}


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
            uncapped = outcomes.query(dataset.timeline.cutoff).subquery("outcomes")
            dataset.units.store(engine, "uncapped", exp.select(*measured).from_(uncapped))
        limits = {name: cap_limit(engine, "uncapped", *each) for name, each in caps.items()}
        outcomes = replace(outcomes, caps=outcomes.caps | {k: v for k, v in limits.items() if v is not None})
    return outcomes
