"""What the site shows of an experiment's latest readout. It is small enough to cache for hundreds of experiments."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from liftsift.errors import InputError
from liftsift.results import Check, Results, read_results
from liftsift.results.versioned_files import Record
from liftsift.tasks.publish.report.sections.best_variant import describe_ranking
from liftsift.tasks.publish.report.sections.interactions import summarise_interactions
from liftsift.tasks.publish.report.sections.scorecard import Tone, build_scorecards, checks_to_highlight, sort_by_role


class MetricResult(NamedTuple):
    """One line of a scorecard, with the numbers and the words that the report shows."""

    metric: str
    title: str
    role: str
    variant: str
    lift: float | None
    lift_low: float | None
    lift_high: float | None
    change: str
    interval: str
    result: str
    tone: Tone


class Highlights(Record):
    """One run's scorecard, warnings and description. `main_metric` is its first primary metric."""

    run: str
    main_metric: str
    lines: list[MetricResult]
    ranking: str | None
    interactions: str | None
    problems: list[Check]
    """The checks that failed or warned, apart from the warnings that the spec accepts."""
    start: date
    end: date | None
    owner: str | None = None
    hypothesis: str | None = None
    tags: list[str] = Field(default_factory=list)
    holdout: bool = False
    schedule: str | None = None
    timezone: str = "UTC"

    @property
    def main_lines(self) -> list[MetricResult]:
        return [line for line in self.lines if line.metric == self.main_metric]


def read_highlights(run: Path) -> Highlights | None:
    """Return the highlights of the run in a folder, or None if its results cannot be read."""
    try:
        return find_highlights(read_results(run), run)
    except InputError:
        return None


def find_highlights(results: Results, run: Path) -> Highlights:
    """Return the highlights of the results that are stored in a run's folder."""
    spec, lines = results.spec, []
    for line in (line for card in build_scorecards(results) for line in card.lines):
        metric, row = line.metric, line.row
        lifts = (row.lift, row.lift_low, row.lift_high)
        words = (line.change, line.interval, line.result)
        lines.append(MetricResult(metric.metric, metric.title, metric.role, row.variant, *lifts, *words, line.tone))
    days = [row.date for row in results.daily if row.metric is None] or [point.date for point in results.trend]
    accepted = spec.get("accept", ())
    return Highlights(
        run=run.name,
        main_metric=sort_by_role(results.metrics)[0].metric,
        lines=lines,
        ranking=describe_ranking(results),
        interactions=summarise_interactions(results),
        problems=[
            one for one in checks_to_highlight(results.checks) if one.status == "fail" or one.name not in accepted
        ],
        start=_date_of(spec.get("start")) or min(days, default=results.as_of.date()),
        end=_date_of(spec.get("end")) or (max(days) if days and results.look == "final" else None),
        **{key: spec[key] for key in ("owner", "hypothesis", "tags", "holdout", "schedule", "timezone") if key in spec},
    )


def _date_of(text: str | None) -> date | None:
    return date.fromisoformat(text[:10]) if text else None
