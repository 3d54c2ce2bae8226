"""Total the lifts of the shipped changes, for each metric, corrected for the winner's curse.

An experiment ships what its recorded decision says or, if it has none, what its verdict says.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy import special

from liftsift.results import Effect, Results
from liftsift.results.portfolio import ShippedTotal
from liftsift.results.recorded_decisions import RecordedDecision
from liftsift.stats.ranking.winners_curse import SelectedEstimate, SelectionBoundary, correct_total
from liftsift.tasks.decide.metric_status import find_shipping_objection, orient_to_better
from liftsift.tasks.portfolio.select_readouts import StoredExperiment

Z_95 = float(special.ndtri(0.975))
# The exponential of a larger number would overflow.
MAX_LOG_LIFT = 700


@dataclass(frozen=True)
class _Contender:
    """A variant, judged by one of its primary metrics."""

    lead: float
    """How many standard errors the metric is past the threshold of significance. Negative if it falls short."""
    variant: str
    metric: str
    sign: float
    """−1 if lower is better, and otherwise 1."""
    ships: bool


@dataclass(frozen=True)
class _LogLift:
    value: float
    se: float

    @classmethod
    def of(cls, lift: float, se: float, mean_sign: float) -> "_LogLift | None":
        """Return a lift on the scale on which lifts add up. A lift multiplies a negative mean by 1 − lift."""
        if (factor := 1 + mean_sign * lift) <= 0:
            return None
        return cls(mean_sign * math.log1p(mean_sign * lift), se / factor)


@dataclass(frozen=True)
class _Selection:
    """How an experiment's winner was picked: of the variants that may ship, the one furthest past significance."""

    results: Results
    decision: RecordedDecision | None = None

    @cached_property
    def headlines(self) -> dict[tuple[str, str], Effect]:
        return {(row.metric, row.variant): row for row in self.results.effects if row.headline}

    @cached_property
    def top_two(self) -> list[_Contender]:
        """The leader and the runner-up, if there are that many, each judged by its strongest primary metric."""
        strongest = []
        for variant in self._eligible_variants():
            if contenders := self._contenders(variant):
                strongest.append(max(contenders, key=lambda contender: contender.lead))
        return sorted(strongest, key=lambda contender: (contender.ships, contender.lead), reverse=True)[:2]

    @property
    def winner(self) -> str | None:
        """The variant that the verdicts would ship."""
        return self.top_two[0].variant if self.top_two and self.top_two[0].ships else None

    @property
    def shipped(self) -> str | None:
        return self.decision.variant if self.decision else self.winner

    def mean_sign(self, metric: str) -> float:
        """Return −1 if control's mean of a metric is negative, and otherwise 1."""
        means = (row.mean_control or 0 for (name, _), row in self.headlines.items() if name == metric)
        return -1.0 if next(means, 0) < 0 else 1.0

    def contribution(self, metric: str) -> SelectedEstimate | None:
        """Return what the experiment adds to a metric's total, or None if its leader has no lift in that metric.

        A leader that does not ship adds no lift, but a near miss still adds to the estimate of the selection bias.
        """
        if self.shipped != self.winner:
            return self._overruled_contribution(metric)
        lifts = [self._log_lift(metric, contender.variant) for contender in self.top_two]
        if not lifts or lifts[0] is None:
            return None
        leader, leader_lift = self.top_two[0], lifts[0]
        boundaries = [SelectionBoundary(leader.lead, leader_lift.se * self._correlation(metric, leader, leader))]
        if len(lifts) == 2 and lifts[1] and leader.lead + self.top_two[1].lead > 0:
            runner_up = self.top_two[1]
            boundaries.append(self._boundary_with_rival(metric, leader, runner_up, leader_lift.se))
            boundaries.append(self._boundary_with_rival(metric, runner_up, leader, lifts[1].se))
        if leader.ships:
            return SelectedEstimate(leader_lift.value, leader_lift.se, tuple(boundaries))
        return SelectedEstimate(0.0, 0.0, tuple(boundaries))

    def _overruled_contribution(self, metric: str) -> SelectedEstimate | None:
        """Return the lift of a variant that people chose, unless it is withheld. How they chose is not known."""
        variant = self.shipped
        if (
            variant is None
            or variant in self.results.withheld_variants
            or not (lift := self._log_lift(metric, variant))
        ):
            return None
        winning = [contender for contender in self._contenders(variant) if contender.ships]
        strongest = sorted(winning, key=lambda contender: contender.lead)[-1:]
        boundaries = [SelectionBoundary(one.lead, lift.se * self._correlation(metric, one, one)) for one in strongest]
        return SelectedEstimate(lift.value, lift.se, tuple(boundaries))

    def _boundary_with_rival(
        self, metric: str, contender: _Contender, rival: _Contender, se: float
    ) -> SelectionBoundary:
        """Return the selection boundary at which a rival variant would have won instead, for the winner's curse.

        The winner is the one with the larger `lead`, which is its z-value minus the threshold of significance.
        """
        lead_correlation = contender.sign * self._correlation(contender.metric, contender, rival)
        gap_sd = math.sqrt(max(2 - 2 * lead_correlation, 1e-6))
        with_own_lead = self._correlation(metric, contender, contender)
        with_rival_lead = self._correlation(metric, contender, rival)
        return SelectionBoundary(
            distance=(contender.lead - rival.lead) / gap_sd, covariance=se * (with_own_lead - with_rival_lead) / gap_sd
        )

    def _eligible_variants(self) -> list[str]:
        if not self.results.valid:
            return []
        variants = [decision.variant for decision in self.results.decisions]
        return [variant for variant in variants if not find_shipping_objection(self.results, variant)]

    def _contenders(self, variant: str) -> list[_Contender]:
        """Return a contender for each of a variant's primary metrics.

        The threshold of significance is the one that Benjamini-Hochberg sets, given the rest of the family's results.
        In a non-inferiority test, it is the margin.
        """
        results = self.results
        signs = {
            metric.metric: orient_to_better(1, metric.better) for metric in results.metrics if metric.role == "primary"
        }
        margins = {metric.metric: metric.margin for metric in results.metrics if metric.role == "primary"}
        ships = any(decision.variant == variant and decision.verdict == "ship" for decision in results.decisions)
        tails = 1 if results.testing.side == "one" else 2
        contenders = []
        for hypothesis in results.family:
            if hypothesis.variant != variant or hypothesis.metric not in signs:
                continue
            others = [
                other
                for other in results.family
                if hypothesis.family and other.family == hypothesis.family and other is not hypothesis
            ]
            rejected = sum(bool(self.headlines[other.metric, other.variant].significant) for other in others)
            level = results.alpha
            if results.testing.method != "none":
                level *= (1 + rejected) / (1 + len(others))
            sign = signs[hypothesis.metric]
            lead = sign * hypothesis.z + special.ndtri(level / tails)
            row, margin = self.headlines[hypothesis.metric, variant], margins[hypothesis.metric]
            if margin and row.lift_se and all(margins.values()):
                lead = (sign * (row.lift or 0) + margin) / row.lift_se + special.ndtri(results.alpha / 2)
            contenders.append(_Contender(float(lead), variant, hypothesis.metric, sign, ships))
        return contenders

    def _log_lift(self, metric: str, variant: str) -> _LogLift | None:
        """Return a variant's log lift over all exposed units, or None if it has no usable one."""
        row, sign = self.headlines.get((metric, variant)), self.mean_sign(metric)
        if not row or row.lift is None or not row.lift_se or row.p_value is None:
            return None
        if not self.results.spec.get("activation"):
            return _LogLift.of(row.lift, row.lift_se, sign)
        # In a triggered analysis the headline covers only the units that activated.
        diluted = next((row for row in self.results.overall if (row.metric, row.variant) == (metric, variant)), None)
        if not diluted or diluted.lift is None or diluted.lift_low is None or diluted.lift_high is None:
            return None
        critical_z = -float(special.ndtri(self.results.alpha / 2))
        return _LogLift.of(diluted.lift, (diluted.lift_high - diluted.lift_low) / 2 / critical_z, sign)

    def _correlation(self, metric: str, estimate_of: _Contender, lead_of: _Contender) -> float:
        """Return the correlation of one contender's estimate of a metric with a contender's lead.

        Pre-aggregated totals leave the correlation between metrics unknown, and it is then taken as zero.
        """
        order = [(hypothesis.metric, hypothesis.variant) for hypothesis in self.results.family]
        row, column = order.index((metric, estimate_of.variant)), order.index((lead_of.metric, lead_of.variant))
        return lead_of.sign * (self.results.testing.correlation[row][column] or 0)


def shipped_totals(
    experiments: list[StoredExperiment], holdouts: Sequence[StoredExperiment] = ()
) -> list[ShippedTotal]:
    """Return the compounded lift in each metric that a shipped change measured, with the primary metrics first."""
    selections = [_Selection(experiment.results, experiment.decision) for experiment in experiments]
    shipping = [selection for selection in selections if selection.shipped is not None]
    metrics = [info for selection in shipping for info in selection.results.metrics]
    primary_uses = Counter(info.metric for info in metrics if info.role == "primary")
    rows = []
    for metric in sorted(dict.fromkeys(info.metric for info in metrics), key=lambda name: -primary_uses[name]):
        # Lifts of a positive and of a negative mean cannot be compounded, so only those of the commoner sign count.
        sign = math.copysign(1, sum(one.mean_sign(metric) for one in shipping if one.contribution(metric)))
        parts = [
            (one, part) for one in selections if one.mean_sign(metric) == sign and (part := one.contribution(metric))
        ]
        contributions, counted = [part for _, part in parts], [selection for selection, part in parts if part.se > 0]
        if not (shipped := len(counted)):
            continue
        total = correct_total(contributions)
        rows.append(
            ShippedTotal(
                metric=metric,
                experiments=len(contributions),
                shipped=shipped,
                unmeasured=len(shipping) - shipped,
                naive_lift=_lift_from_log(total.naive, sign),
                lift=_lift_from_log(total.corrected, sign),
                lift_low=_lift_from_log(total.corrected - Z_95 * total.se, sign),
                lift_high=_lift_from_log(total.corrected + Z_95 * total.se, sign),
                primary=primary_uses[metric] > 0,
                decided=sum(selection.decision is not None for selection in counted),
                **_measure_holdout(holdouts, metric),
            )
        )
    return rows


def _measure_holdout(holdouts: Sequence[StoredExperiment], metric: str) -> dict[str, Any]:
    """Return a total's fields from the latest holdout that has one treatment, and a trusted lift in the metric."""
    for holdout in sorted(holdouts, key=lambda holdout: holdout.last_day, reverse=True):
        results = holdout.results
        if len(results.decisions) > 1 or results.withheld_variants:
            continue
        rows = results.overall if results.spec.get("activation") else [row for row in results.effects if row.headline]
        for row in rows:
            if row.metric == metric and row.lift is not None:
                lifts = {f"holdout_{key}": getattr(row, key) for key in ("lift", "lift_low", "lift_high")}
                return {"holdout": results.experiment, **lifts}
    return {}


def _lift_from_log(log_lift: float, mean_sign: float) -> float:
    return mean_sign * math.expm1(min(mean_sign * log_lift, MAX_LOG_LIFT))
