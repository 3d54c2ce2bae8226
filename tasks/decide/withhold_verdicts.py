"""Withhold a verdict that a data-quality problem could account for."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.results import Check, Decision
from liftsift.spec import Spec
from liftsift.tasks.decide.fdr_families import Families
from liftsift.tasks.decide.verdicts import DECISIVE_VERDICTS, decide, withhold
from liftsift.tasks.estimate import Headlines
from liftsift.tasks.validate.wording import inflect


@dataclass(frozen=True)
class Scenario:
    """The spec and headline estimates that the verdicts would rest on, if a suspected problem were real."""

    spec: Spec
    headlines: Headlines

    def decide(self, *, interim: bool) -> list[Decision]:
        """Return each variant's verdict in this scenario, after the same multiple-testing correction."""
        rows = Families.of(self.spec, self.headlines, interim=interim).headline_rows()
        return decide(self.spec, list(rows.values()), [], interim=interim)


@dataclass(frozen=True)
class DataQualityWarning:
    """A suspected problem, with the scenarios of its sensitivity analysis.

    A verdict stands only if every scenario gives the same verdict. With no scenarios, no verdict stands.
    """

    check: str
    """The name of the check that reports the problem, which `accept` can list."""
    cause: str
    """What may be wrong, as a complete sentence."""
    advice: str
    """How to settle it, in complete sentences that name the spec's keys."""
    scenarios: Sequence[Scenario] = ()
    applies_to_undecided: bool = False
    """True if the scenarios are as plausible as the readout, so that an undecided verdict can be withheld too."""
    variants: Sequence[str] | None = None
    """The variants that are affected, or None for all."""

    def find_changed_verdicts(self, decisions: list[Decision], *, interim: bool) -> set[str]:
        """Return the variants whose verdict would not stand if the problem were real."""
        verdicts = {
            decision.variant: decision.verdict
            for decision in decisions
            if (decision.verdict in DECISIVE_VERDICTS or self.applies_to_undecided)
            and (self.variants is None or decision.variant in self.variants)
        }
        if not (verdicts and self.scenarios):
            return set(verdicts)
        return {
            alternative.variant
            for scenario in self.scenarios
            for alternative in scenario.decide(interim=interim)
            if alternative.variant in verdicts and alternative.verdict != verdicts[alternative.variant]
        }


def apply_warnings(
    spec: Spec, decisions: list[Decision], warnings: list[DataQualityWarning], checks: list[Check], *, interim: bool
) -> tuple[list[Decision], list[Check]]:
    """Withhold the verdicts that a warning's scenarios would change, and return the new decisions and checks.

    A warning that changes a verdict also becomes a check, unless its check already warns.
    """
    checks_by_name = {check.name: check for check in checks}
    warnings_by_variant: dict[str, list[DataQualityWarning]] = {decision.variant: [] for decision in decisions}
    for warning in warnings:
        variants = warning.find_changed_verdicts(decisions, interim=interim)
        for variant in variants:
            warnings_by_variant[variant].append(warning)
        check = checks_by_name.get(warning.check)
        if variants and (check is None or check.status == "pass"):
            message = f"{warning.cause} The verdict is therefore in doubt. {warning.advice}"
            checks_by_name[warning.check] = Check(
                name=warning.check, status="warn", count=len(variants), message=message
            )
    revised = [
        _revise_decision(spec, decision, warnings_by_variant[decision.variant], interim=interim)
        for decision in decisions
    ]
    return revised, list(checks_by_name.values())


def _revise_decision(spec: Spec, decision: Decision, warnings: list[DataQualityWarning], *, interim: bool) -> Decision:
    """Return a decision in the light of the warnings that would change it.

    A decisive verdict is withheld, unless the spec accepts every warning. An undecided one only gains an explanation.
    """
    is_decisive = decision.verdict in DECISIVE_VERDICTS
    if unaccepted := [warning for warning in warnings if warning.check not in spec.accept]:
        first, *others = unaccepted
        outcome = "The verdict is withheld" if is_decisive else "This conclusion is in doubt"
        reason = f"{outcome} because of a data-quality warning (`{first.check}`). {first.cause} {first.advice}"
        for warning in others:
            reason += f" There is another data-quality warning (`{warning.check}`). {warning.cause} {warning.advice}"
        if is_decisive:
            return withhold(decision, reason, interim=interim)
        return decision.model_copy(update={"why": f"{decision.why} {reason}"})
    if warnings and is_decisive:
        accepted = ", ".join(warning.check for warning in warnings)
        overridden = inflect(len(warnings), "a data-quality warning", "data-quality warnings")
        note = f"This verdict stands only because the spec overrides {overridden} with `accept: [{accepted}]`."
        return decision.model_copy(update={"why": f"{decision.why} {note}"})
    return decision
