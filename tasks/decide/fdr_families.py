"""Group the headline estimates into FDR families, and find the significant ones in each family separately."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftsift.results import Effect, Hypothesis, Testing
from liftsift.spec import Spec
from liftsift.stats.argument_checks import Side
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.tasks.decide.fdr_discoveries import Discoveries, find_discoveries, to_p_values
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.estimate import Headlines, MetricVariant
from liftsift.tasks.estimate.choose_test import ComparisonTest


@dataclass(frozen=True)
class Family:
    """Comparisons with control that are corrected together. `rows`, `tests` and `correlation` are in the same order."""

    spec: Spec
    name: str | None
    """One of "primary", "secondary" and "all". None is one guardrail in one variant, which is tested alone."""
    rows: list[Effect]
    tests: list[ComparisonTest]
    correlation: Floats
    interim: bool

    @property
    def is_sequential(self) -> bool:
        return any(test.boundary for test in self.tests)

    @property
    def method(self) -> str:
        """The correction. The dependence-adjusted methods do not apply to sequential p-values."""
        method = self.spec.correction(self.name)
        if self._is_always_valid:
            return "bh"
        return {"dbh": "bh", "dby": "by"}.get(method, method) if self.is_sequential else method

    @cached_property
    def discoveries(self) -> Discoveries:
        return self._apply_correction(self.method)

    @property
    def significant(self) -> Bools:
        """Which comparisons are significant. With one-sided tests, only an improvement can be."""
        return self.discoveries.rejected & ((self._improvement_z > 0) | (self.spec.fdr.side == "two"))

    @property
    def worsened(self) -> Bools:
        """Which comparisons show significant harm.

        One-sided tests look only for improvements, so the same correction is run again in the other direction, to keep
        harm from shipping unseen.
        """
        if self._side == "two":
            harmed = self.discoveries.rejected & (self._improvement_z < 0)
        else:
            harmed = self._apply_correction(self.method, direction=-1).rejected
        return np.array([self._is_harmed(row, in_family) for row, in_family in zip(self.rows, harmed, strict=True)])

    @property
    def finds_any(self) -> bool:
        """Whether the family has any discovery. For a guardrail that is tested alone, only harm counts."""
        return bool(self.worsened.any() or (self.name and self.significant.any()))

    def corrected_rows(self) -> list[Effect]:
        """Return the rows with their q-values, significance and selection-adjusted (FCR) confidence intervals."""
        p_values = np.array([row.p_value for row in self.rows])
        if self.is_sequential and not self._is_always_valid:
            p_values = to_p_values(self._improvement_z, self._side)
        q_values = bh_q_values(p_values).tolist()
        significant, worsened = self.significant.tolist(), self.worsened.tolist()
        rows = []
        for index, (row, test) in enumerate(zip(self.rows, self.tests, strict=True)):
            outcome = {"q_value": q_values[index], "significant": significant[index], "worsened": worsened[index]}
            rows.append(
                row.model_copy(update=outcome | test.interval_fields(self.discoveries.interval_alphas[index], "fcr_"))
            )
        return rows

    def hypotheses(self) -> list[Hypothesis]:
        """Return each comparison's z-value, and whether it is rejected with no correction, by BH and by dBH.

        None of the three is valid for a sequential test, and dBH needs the correlation. Those results are None.
        """

        def rejections(method: str, *, applies: bool) -> list[bool | None]:
            if not applies:
                return [None] * len(self.rows)
            return [bool(rejected) for rejected in self._apply_correction(method).rejected]

        by_no_correction = rejections("none", applies=not self.is_sequential)
        by_bh = rejections("bh", applies=not self.is_sequential)
        by_dbh = rejections("dbh", applies=not self.is_sequential and self.spec.knows_correlation(self.name))
        return [
            Hypothesis(
                metric=row.metric,
                variant=row.variant,
                family=self.name,
                z=test.inference.z,
                uncorrected=by_no_correction[index],
                bh=by_bh[index],
                dbh=by_dbh[index],
            )
            for index, (row, test) in enumerate(zip(self.rows, self.tests, strict=True))
        ]

    @property
    def _is_always_valid(self) -> bool:
        return self.interim and self.spec.sequential == "always_valid"

    @property
    def _side(self) -> Side:
        """Whether to look for any change, or only for an improvement. The always-valid test is always two-sided."""
        return "two" if self._is_always_valid or self.spec.fdr.side == "two" else "right"

    @cached_property
    def _signs(self) -> Floats:
        """1 for each comparison whose metric is better when higher, and -1 for each that is better when lower."""
        return np.array([orient_to_better(1.0, self.spec.metrics[row.metric].better) for row in self.rows])

    @cached_property
    def _improvement_z(self) -> Floats:
        """The z-values that decide, with signs such that positive always means better."""
        return self._signs * [test.z for test in self.tests]

    def _apply_correction(self, method: str, direction: int = 1) -> Discoveries:
        """Run a correction on the family. One-sided tests look for improvements, or with `direction` -1 for harm."""
        return find_discoveries(
            direction * self._improvement_z,
            self.correlation * np.outer(self._signs, self._signs),
            method if self.name else "none",
            self._side,
            self.spec,
        )

    def _is_harmed(self, row: Effect, harmed_in_family: bool) -> bool:
        """Return whether a comparison shows harm: by a guardrail's own test, and otherwise by the family's result.

        A correction would make harm to a guardrail easier to miss. An interim analysis also needs the sequential test.
        """
        alpha = self.spec.fdr.alpha
        if row.harm_p_value is None:
            return bool(harmed_in_family)
        return row.harm_p_value <= alpha and (not self.interim or (row.sequential_p_value or 1) <= alpha)


@dataclass(frozen=True)
class Families:
    """All the FDR families of a readout."""

    spec: Spec
    headlines: Headlines
    members: list[Family]
    """The families, with the one that holds the primary metrics first."""
    interim: bool

    @classmethod
    def of(cls, spec: Spec, headlines: Headlines, *, interim: bool) -> "Families":
        """Group the headline estimates that can be tested into the spec's families."""
        # A guardrail that is in no named family has one of its own, under the key of its metric and variant.
        members: dict[str | MetricVariant, dict[MetricVariant, ComparisonTest]] = {
            "all": {},
            "primary": {},
            "secondary": {},
        }
        for (metric, variant), estimate in headlines.fitted.items():
            if estimate.test:
                members.setdefault(spec.family(metric) or (metric, variant), {})[metric, variant] = estimate.test
        families = [
            Family(
                spec=spec,
                name=key if isinstance(key, str) else None,
                rows=[headlines.fitted[pair].row for pair in tests],
                tests=list(tests.values()),
                correlation=headlines.correlation_among(list(tests)),
                interim=interim,
            )
            for key, tests in members.items()
            if tests
        ]
        return cls(spec, headlines, families, interim)

    def headline_rows(self) -> dict[MetricVariant, Effect]:
        """Return every headline row after correction, by metric and variant. One with no test is not significant."""
        untested = {"significant": False, "worsened": False}
        rows = {pair: estimate.row.model_copy(update=untested) for pair, estimate in self.headlines.fitted.items()}
        return rows | {(row.metric, row.variant): row for family in self.members for row in family.corrected_rows()}

    def hypotheses(self) -> list[Hypothesis]:
        """Return the hypotheses of all the families, in the order of the headline estimates."""
        by_pair = {(row.metric, row.variant): row for family in self.members for row in family.hypotheses()}
        return [by_pair[pair] for pair in self._tested_pairs]

    def summary(self) -> Testing:
        """Return the record of how the comparisons were corrected. Its method and gamma are the first family's."""
        first = self.members[0] if self.members else None
        sequential = self.spec.sequential if self.interim or self.spec.sequential == "group" else None
        method = first.method if first else self.spec.correction(None)
        return Testing(
            method="e_bh" if sequential == "always_valid" else method,
            sequential=sequential,
            family=self.spec.fdr.family,
            side=self.spec.fdr.side,
            gamma=first.discoveries.gamma if first else None,
            pruned=any(family.discoveries.pruned for family in self.members),
            correlation=self._correlation_matrix(),
        )

    def _correlation_matrix(self) -> list[list[float | None]]:
        """Return the correlation of the tested comparisons. From totals it is None between different metrics."""
        metrics = [metric for metric, _ in self._tested_pairs]
        matrix = np.round(self.headlines.correlation_among(self._tested_pairs), 6).tolist()
        return [
            [None if self.spec.totals and metric != other else value for other, value in zip(metrics, row, strict=True)]
            for metric, row in zip(metrics, matrix, strict=True)
        ]

    @property
    def _tested_pairs(self) -> list[MetricVariant]:
        """The metric and variant of each headline estimate that has a test."""
        return [pair for pair, estimate in self.headlines.fitted.items() if estimate.test]
