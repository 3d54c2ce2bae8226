"""Finds the time range in which an event log's events can affect the readout."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Sql, sql
from liftsift.engine.sql_builder import node
from liftsift.spec import Spec
from liftsift.timeline import DAY, EARLIEST, LATEST, UNSET_CLOCK_GAP, Timeline, to_microseconds

PRE_PERIODS_BACK = 1.5


@dataclass(frozen=True)
class Span:
    """The time range of the events to read: from `since`, if exposure times are known, up to but excluding `until`.

    A timestamp after `latest_plausible` cannot be real.
    """

    since: int | None
    until: int
    latest_plausible: int = LATEST

    @property
    def earliest_plausible(self) -> int:
        """The time before which a timestamp cannot be real."""
        return EARLIEST if self.since is None else max(self.since - UNSET_CLOCK_GAP, EARLIEST)

    def condition(self, time_us: Sql) -> exp.Expr:
        """Return the condition for rows to read.

        One with a missing or implausible time is kept, to be counted or refused.
        """
        test = f"$t < {self.until}" if self.since is None else f"$t BETWEEN {self.since} AND {self.until - 1}"
        return sql(
            f"{test} OR $t IS NULL OR $t NOT BETWEEN {self.earliest_plausible} AND {self.latest_plausible}",
            t=node(time_us),
        )


def find_needed_span(spec: Spec, timeline: Timeline, first_exposure: int | None, log: str) -> Span:
    """Return the time range to read from a log.

    Only variance models look back beyond the pre-period, for dormant units.
    """
    if first_exposure is None:
        return Span(None, timeline.cutoff, timeline.future)
    names = spec.metrics_on(log)
    back = spec.pre_days * DAY if names else 0
    if any(map(spec.tries_weighting, names)):
        back = to_microseconds(spec.look_back) or int(PRE_PERIODS_BACK * back)
    back -= min([0, *(to_microseconds(metric.delay) for metric in names.values())])
    since = (first_exposure if timeline.start is None else timeline.start) - back
    return Span(timeline.midnight(timeline.day(max(since, EARLIEST))), timeline.cutoff, timeline.future)
