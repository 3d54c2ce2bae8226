"""Which headline estimates are significant. Each family is corrected apart from the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftsift.results import Effect, Hypothesis, Testing
from liftsift.spec import Spec
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.fdr.p_value_corrections import CUTOFFS, interval_levels
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.stats.testing.sequential import e_bh
from liftsift.tasks.decide.fdr_discoveries import Selection, select
from liftsift.tasks.decide.metric_status import gain
from liftsift.tasks.estimate import Headlines, Pair
from liftsift.tasks.estimate.choose_test import Test

COMPARED = {"uncorrected": "none", "bh": "bh", "dbh": "dbh"}


@dataclass(frozen=True)
class Family:
    """Comparisons that are corrected together. With no `name`, it is a guardrail in one variant, alone."""

    spec: Spec
    name: str | None
    rows: list[Effect]
    tests: list[Test]
    correlation: Floats
    interim: bool

    @property
    def method(self) -> str:
        return self.spec.correction(self.name)

    @cached_property
    def chosen(self) -> Selection:
        if not self.interim:
            return self._selected(self.method)
        e_values, alpha = np.array([row.e_value for row in self.rows]), self.spec.fdr.alpha
        rejected = e_bh(e_values, alpha=alpha)
        return Selection(rejected, interval_levels(1 / e_values, rejected, CUTOFFS["bh"](e_values, alpha)))

    @property
    def significant(self) -> Bools:
        return self.chosen.rejected & ((self._scores > 0) | (self.spec.fdr.side == "two"))

    @property
    def worsened(self) -> Bools:
        """One-sided tests look only for gains. So that no harm ships unseen, the same method looks the other way."""
        if self.interim or self.spec.fdr.side == "two":
            found = self.chosen.rejected & (self._scores < 0)
        else:
            found = self._selected(self.method, turn=-1).rejected
        return np.array([self._harms(row, in_family) for row, in_family in zip(self.rows, found, strict=True)])

    @property
    def finds_any(self) -> bool:
        """A guardrail that stands alone can only be found harmed."""
        return bool(self.worsened.any() or (self.name and self.significant.any()))

    def results(self) -> list[Effect]:
        q_values = bh_q_values(np.array([row.p_value for row in self.rows]))
        outcomes = zip(q_values.tolist(), self.significant.tolist(), self.worsened.tolist(), strict=True)
        return [
            row.model_copy(update={"q_value": q, "significant": found, "worsened": worse, **test.bounds(level, "fcr_")})
            for row, test, level, (q, found, worse) in zip(
                self.rows, self.tests, self.chosen.levels, outcomes, strict=True
            )
        ]

    def hypotheses(self) -> list[Hypothesis]:
        unknown = COMPARED if self.interim else () if self.spec.knows_correlation(self.name) else ("dbh",)
        found = {key: None if key in unknown else self._selected(method).rejected for key, method in COMPARED.items()}
        return [
            Hypothesis(
                metric=row.metric,
                variant=row.variant,
                family=self.name,
                z=test.inference.z,
                **{key: None if rejected is None else bool(rejected[index]) for key, rejected in found.items()},
            )
            for index, (row, test) in enumerate(zip(self.rows, self.tests, strict=True))
        ]

    @cached_property
    def _signs(self) -> Floats:
        return np.array([gain(1.0, self.spec.metrics[row.metric].better) for row in self.rows])

    @cached_property
    def _scores(self) -> Floats:
        """The z-values, turned so that each metric's better direction is up."""
        return self._signs * [test.inference.z for test in self.tests]

    def _selected(self, method: str, turn: int = 1) -> Selection:
        correlation, two_sided = self.correlation * np.outer(self._signs, self._signs), self.spec.fdr.side == "two"
        method = method if self.name else "none"
        return select(turn * self._scores, correlation, method, "two" if two_sided else "right", self.spec)

    def _harms(self, row: Effect, in_family: bool) -> bool:
        """A correction would make a guardrail's harm easier to miss, so its own test decides."""
        alpha = self.spec.fdr.alpha
        if row.harm_p_value is None:
            return bool(in_family)
        return row.harm_p_value <= alpha and (row.e_value is None or row.e_value >= 1 / alpha)


@dataclass(frozen=True)
class Families:
    """Every family of a readout, that of its primary metrics first."""

    spec: Spec
    headlines: Headlines
    each: list[Family]
    interim: bool

    @classmethod
    def of(cls, spec: Spec, headlines: Headlines, *, interim: bool) -> "Families":
        members: dict[str | Pair, dict[Pair, Test]] = {"all": {}, "primary": {}, "secondary": {}}
        for pair, fitted in headlines.fitted.items():
            if fitted.test:
                members.setdefault(spec.family(pair[0]) or pair, {})[pair] = fitted.test
        each = [
            Family(
                spec=spec,
                name=key if isinstance(key, str) else None,
                rows=[headlines.fitted[pair].row for pair in tests],
                tests=list(tests.values()),
                correlation=headlines.among(list(tests)),
                interim=interim,
            )
            for key, tests in members.items()
            if tests
        ]
        return cls(spec, headlines, each, interim)

    def results(self) -> dict[Pair, Effect]:
        """Every headline row, with what was found."""
        untested = {"significant": False, "worsened": False}
        rows = {pair: each.row.model_copy(update=untested) for pair, each in self.headlines.fitted.items()}
        return rows | {(row.metric, row.variant): row for family in self.each for row in family.results()}

    def hypotheses(self) -> list[Hypothesis]:
        found = {(each.metric, each.variant): each for family in self.each for each in family.hypotheses()}
        return [found[pair] for pair in self._tested]

    def testing(self) -> Testing:
        return Testing(
            method="e_bh" if self.interim else self.spec.correction(self.each[0].name if self.each else None),
            family=self.spec.fdr.family,
            side=self.spec.fdr.side,
            gamma=self.each[0].chosen.gamma if self.each else None,
            pruned=any(family.chosen.pruned for family in self.each),
            correlation=self._correlation(),
        )

    def _correlation(self) -> list[list[float | None]]:
        """Totals do not tell that of two metrics."""
        tested = self._tested
        return [
            [
                None if self.spec.totals and one != other else value
                for (other, _), value in zip(tested, row, strict=True)
            ]
            for (one, _), row in zip(tested, np.round(self.headlines.among(tested), 6).tolist(), strict=True)
        ]

    @property
    def _tested(self) -> list[Pair]:
        return [pair for pair, each in self.headlines.fitted.items() if each.test]
