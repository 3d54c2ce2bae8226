"""What the changes that the readouts say to ship add up to, metric by metric."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from scipy import special

from liftsift.results import Effect, Results
from liftsift.results.portfolio import ShippedTotal
from liftsift.stats.ranking.winners_curse import SelectedEstimate, SelectionBoundary, correct_total
from liftsift.tasks.decide.metric_status import find_shipping_objection, orient_to_better

REACH = float(special.ndtri(0.975))


@dataclass(frozen=True)
class _Runner:
    """A variant's best primary metric: `lead` standard errors past significance, with a `sign` of −1 for a fall."""

    lead: float
    variant: str
    metric: str
    sign: float
    ships: bool


@dataclass(frozen=True)
class _Race:
    """Of an experiment's variants that may ship, the one furthest past significance is taken to have."""

    results: Results

    @cached_property
    def headlines(self) -> dict[tuple[str, str], Effect]:
        return {(row.metric, row.variant): row for row in self.results.effects if row.headline}

    @cached_property
    def runners(self) -> list[_Runner]:
        """The first two."""
        best = (max(own, key=lambda each: each.lead) for own in map(self._of, self._open()) if own)
        return sorted(best, key=lambda each: (each.ships, each.lead), reverse=True)[:2]

    def pick(self, metric: str) -> SelectedEstimate | None:
        """None if there is no lift to add."""
        logs = [self._log_lift(metric, each.variant) for each in self.runners]
        if not logs or logs[0] is None:
            return None
        first, (estimate, se) = self.runners[0], logs[0]
        edges = [SelectionBoundary(first.lead, se * self._correlation(metric, first, first))]
        if len(logs) == 2 and logs[1] and first.lead + self.runners[1].lead > 0:
            pair = (first, self.runners[1], se), (self.runners[1], first, logs[1][1])
            edges += [self._against(metric, *each) for each in pair]
        return SelectedEstimate(estimate * first.ships, se * first.ships, tuple(edges))

    def _against(self, metric: str, own: _Runner, rival: _Runner, se: float) -> SelectionBoundary:
        apart = math.sqrt(max(2 - 2 * own.sign * self._correlation(own.metric, own, rival), 1e-6))
        covariance = se * (self._correlation(metric, own, own) - self._correlation(metric, own, rival)) / apart
        return SelectionBoundary((own.lead - rival.lead) / apart, covariance)

    def _open(self) -> Iterator[str]:
        results = self.results
        return (
            each.variant
            for each in results.decisions
            if results.valid and not find_shipping_objection(results, each.variant)
        )

    def _of(self, variant: str) -> list[_Runner]:
        """Given the rest of its family, BH would reject a hypothesis at a level that the others' rejections set."""
        results, found = self.results, []
        signs = {each.metric: orient_to_better(1, each.better) for each in results.metrics if each.role == "primary"}
        ships = any(each.variant == variant and each.verdict == "ship" for each in results.decisions)
        for own in (each for each in results.family if each.variant == variant and each.metric in signs):
            others = [each for each in results.family if own.family and each.family == own.family and each is not own]
            rejected = sum(bool(self.headlines[each.metric, each.variant].significant) for each in others)
            level = results.alpha * (1 if results.testing.method == "none" else (1 + rejected) / (1 + len(others)))
            lead = signs[own.metric] * own.z + special.ndtri(level / (1 if results.testing.side == "one" else 2))
            found.append(_Runner(float(lead), variant, own.metric, signs[own.metric], ships))
        return found

    def _log_lift(self, metric: str, variant: str) -> tuple[float, float] | None:
        row = self.headlines.get((metric, variant))
        if not row or row.lift is None or row.lift <= -1 or not row.lift_se or row.p_value is None:
            return None
        if not self.results.spec.get("activation"):
            return math.log1p(row.lift), row.lift_se / (1 + row.lift)
        # The headline is of the units that activated, and the total is of all.
        whole = next((each for each in self.results.overall if (each.metric, each.variant) == (metric, variant)), None)
        if not whole or whole.lift is None or whole.lift <= -1 or whole.lift_low is None or whole.lift_high is None:
            return None
        se = (whole.lift_high - whole.lift_low) / -2 / float(special.ndtri(self.results.alpha / 2))
        return math.log1p(whole.lift), se / (1 + whole.lift)

    def _correlation(self, metric: str, of: _Runner, lead: _Runner) -> float:
        """Of a variant's estimate of the metric with some variant's lead. What totals leave unknown counts as none."""
        order = [(each.metric, each.variant) for each in self.results.family]
        row, column = order.index((metric, of.variant)), order.index((lead.metric, lead.variant))
        return lead.sign * (self.results.testing.correlation[row][column] or 0)


def shipped_totals(readouts: list[Results]) -> list[ShippedTotal]:
    """For each metric that some shipped change measured. Lifts compound."""
    races, rows = list(map(_Race, readouts)), []
    shipping = [race for race in races if race.runners and race.runners[0].ships]
    for metric in dict.fromkeys(each.metric for race in shipping for each in race.results.metrics):
        picks = [pick for race in races if (pick := race.pick(metric))]
        if shipped := sum(pick.se > 0 for pick in picks):
            total = correct_total(picks)
            ends = (total.naive, total.corrected, *(total.corrected + side * REACH * total.se for side in (-1, 1)))
            lifts = zip(("naive_lift", "lift", "lift_low", "lift_high"), ends, strict=True)
            counts = {"experiments": len(picks), "shipped": shipped, "unmeasured": len(shipping) - shipped}
            rows.append(ShippedTotal(metric=metric, **counts, **{k: math.expm1(min(v, 700)) for k, v in lifts}))
    return rows
