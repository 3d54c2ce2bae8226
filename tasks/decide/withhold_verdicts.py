"""Withholding a verdict that a doubt could account for."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.results import Check, Decision
from liftsift.spec import Spec
from liftsift.tasks.decide.fdr_families import Families
from liftsift.tasks.decide.verdicts import DECIDED, decide, withheld
from liftsift.tasks.estimate import Headlines


@dataclass(frozen=True)
class Reading:
    """What the verdict would rest on, if a doubt were right."""

    spec: Spec
    headlines: Headlines


@dataclass(frozen=True)
class Doubt:
    """A verdict stands only if every one of the `readings` gives it too. With none, no verdict can stand.

    `cause` follows "because", and `mend` is a sentence with the key that settles it. A doubt of an `open_question` has
    no reading that is likelier than the readout's own, so it is told even where there is no verdict to withhold.
    """

    check: str
    cause: str
    mend: str
    readings: Sequence[Reading] = ()
    open_question: bool = False
    variants: Sequence[str] | None = None
    """The only ones that it bears on."""

    def turns(self, decisions: list[Decision], *, interim: bool) -> set[str]:
        """The variants whose verdict turns on it."""
        own = {each.variant: each.verdict for each in decisions if each.verdict in DECIDED or self.open_question}
        own = {name: verdict for name, verdict in own.items() if self.variants is None or name in self.variants}
        if not (own and self.readings):
            return set(own)
        others = (each for reading in self.readings for each in _decided(reading, interim=interim))
        return {each.variant for each in others if own.get(each.variant, each.verdict) != each.verdict}


def weigh(
    spec: Spec, decisions: list[Decision], doubts: list[Doubt], checks: list[Check], *, interim: bool
) -> tuple[list[Decision], list[Check]]:
    """The decisions in the light of the doubts, and the checks with a warning for each doubt that bears on one."""
    turned = [(doubt, doubt.turns(decisions, interim=interim)) for doubt in doubts]
    by_name = {check.name: check for check in checks}
    for doubt, variants in turned:
        if variants and (doubt.check not in by_name or by_name[doubt.check].status == "pass"):
            message = f"The verdict is in doubt, because {doubt.cause}. {doubt.mend}"
            by_name[doubt.check] = Check(name=doubt.check, status="warn", count=len(variants), message=message)
    weighed = [
        _doubted(spec, each, [doubt for doubt, variants in turned if each.variant in variants], interim=interim)
        for each in decisions
    ]
    return weighed, list(by_name.values())


def _decided(reading: Reading, *, interim: bool) -> list[Decision]:
    rows = Families.of(reading.spec, reading.headlines, interim=interim).results()
    return decide(reading.spec, list(rows.values()), [], interim=interim)


def _doubted(spec: Spec, decision: Decision, doubts: list[Doubt], *, interim: bool) -> Decision:
    standing = [doubt for doubt in doubts if doubt.check not in spec.accept]
    told = " Also, ".join(f"{doubt.cause} (`{doubt.check}`). {doubt.mend}" for doubt in standing)
    if standing and decision.verdict in DECIDED:
        return withheld(decision, f"But the verdict is withheld, because {told}", interim=interim)
    if standing:
        return decision.model_copy(update={"why": f"{decision.why} That is in doubt, because {told}"})
    if doubts and decision.verdict in DECIDED:
        accepted = ", ".join(doubt.check for doubt in doubts)
        return decision.model_copy(update={"why": f"{decision.why} This stands only by `accept: [{accepted}]`."})
    return decision
