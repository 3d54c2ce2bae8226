"""The stretch of time in which a log's events can matter."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Sql, sql
from liftsift.engine.queries import node
from liftsift.spec import Spec
from liftsift.timeline import DAY, EARLIEST, LATEST, Timeline, micros

PRE_PERIODS_BACK = 1.5


@dataclass(frozen=True)
class Span:
    """From `since`, if exposures have a known time, up to but not at `until`."""

    since: int | None
    until: int

    def holds(self, moment: Sql) -> exp.Expr:
        """A row with no time is kept, to be counted, and one with an absurd time, to be refused."""
        test = f"$t < {self.until}" if self.since is None else f"$t BETWEEN {self.since} AND {self.until - 1}"
        return sql(f"{test} OR $t IS NULL OR $t NOT BETWEEN {EARLIEST} AND {LATEST}", t=node(moment))


def span_of(spec: Spec, timeline: Timeline, first_exposure: int | None, log: str) -> Span:
    """Only variance models look further back than the pre-period, to tell dormant units from new ones."""
    if first_exposure is None:
        return Span(None, timeline.cutoff)
    names = spec.metrics_on(log)
    back = spec.pre_days * DAY if names else 0
    if any(map(spec.tries_weighting, names)):
        back = micros(spec.look_back) or int(PRE_PERIODS_BACK * back)
    since = (first_exposure if timeline.start is None else timeline.start) - back
    return Span(timeline.midnight(timeline.day(max(since, EARLIEST))), timeline.cutoff)
