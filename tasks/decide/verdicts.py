"""The verdict on a variant, with its reason in a sentence."""

from liftsift.formatting import exact, listing, number, percent
from liftsift.results import Check, Decision, Effect, Verdict
from liftsift.spec import Spec
from liftsift.tasks.decide.metric_status import guard, movement

DECIDED = ("ship", "do_not_ship")


def decide(spec: Spec, headlines: list[Effect], checks: list[Check], *, interim: bool) -> list[Decision]:
    """Ship a variant when a primary metric improves, none worsens, and every guardrail holds."""
    decisions = []
    for variant in dict.fromkeys(row.variant for row in headlines):
        rows = [row for row in headlines if row.variant == variant]
        verdict, why = _reasoned(rows, spec, checks, _undecided(interim=interim))
        decisions.append(Decision(variant=variant, verdict=verdict, why=why))
    return decisions


def withheld(decision: Decision, why: str, *, interim: bool) -> Decision:
    verdict = _undecided(interim=interim)
    return Decision(variant=decision.variant, verdict=verdict, why=f"{decision.why} {why}", withheld=decision.verdict)


def _undecided(*, interim: bool) -> Verdict:
    return "keep_running" if interim else "inconclusive"


def _reasoned(rows: list[Effect], spec: Spec, checks: list[Check], undecided: Verdict) -> tuple[Verdict, str]:
    if failed := [check.name.replace("_", " ") for check in checks if check.status == "fail"]:
        return "invalid", f"The data failed validation ({listing(failed)}), so these numbers cannot be trusted."

    def moved(role: str, how: str) -> list[Effect]:
        return [r for r in rows if spec.metrics[r.metric].role == role and movement(r) == how]

    guardrails = [row for row in rows if spec.metrics[row.metric].role == "guardrail"]
    states = [guard(row, spec.metrics[row.metric], spec.fdr.alpha) for row in guardrails]
    breached = [row for row, state in zip(guardrails, states, strict=True) if state == "breached"]
    unsettled = [row for row, state in zip(guardrails, states, strict=True) if state == "open"]
    improved, worsened = moved("primary", "better"), moved("primary", "worse")
    good_news = f"It improves {_changes(improved, spec)}"

    if worsened or breached:
        harms = [f"worsens {_changes(worsened, spec)}"] if worsened else []
        harms += [f"breaches the guardrail on {_changes(breached, spec)}"] if breached else []
        return (
            "do_not_ship",
            f"It {' and '.join(harms)}{f', though it improves {_changes(improved, spec)}' if improved else ''}.",
        )
    if improved and unsettled:
        return undecided, f"{good_news}, but {listing(_doubt(row, spec) for row in unsettled)}."
    if improved:
        held = f", and {'its guardrail holds' if len(guardrails) == 1 else 'its guardrails hold'}" if guardrails else ""
        costs = moved("secondary", "worse") + moved("guardrail", "worse")
        return "ship", f"{good_news}{held}{f', at some cost to {_changes(costs, spec)}' if costs else ''}."
    if moved("primary", "unclear"):
        return (
            undecided,
            f"No primary metric has moved by more than chance can explain{' so far' * (undecided == 'keep_running')}.",
        )
    if untested := moved("primary", "untested"):
        return undecided, f"No primary metric can be tested. {untested[0].reason}"
    return undecided, "There is no primary metric to decide by. Name what matters, with `--metric` or `role: primary`."


def _changes(rows: list[Effect], spec: Spec) -> str:
    return listing(f"{spec.metrics[row.metric].label or row.metric} ({_size(row)})" for row in rows)


def _size(row: Effect) -> str:
    if row.lift is not None and row.lift_low is not None:
        return percent(row.lift, signed=True)
    return number(row.effect or 0, digits=3, signed=True)


def _doubt(row: Effect, spec: Spec) -> str:
    margin, name = spec.metrics[row.metric].margin, spec.metrics[row.metric].label or row.metric
    if row.p_value is None:
        return f"the guardrail on {name} cannot be tested"
    if margin is None:
        return f"the guardrail on {_changes([row], spec)} looks harmed, which is not yet certain"
    return f"{name} is not shown to stay within its margin of {exact(100 * margin)}%"
