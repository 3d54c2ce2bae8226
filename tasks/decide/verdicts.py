"""The decision rule: each variant's verdict, and the reason for it in words."""

from liftsift.formatting import format_exact, format_number, format_percent, join_names, quote
from liftsift.results import Check, Decision, Effect, Verdict
from liftsift.spec import Spec
from liftsift.tasks.decide.metric_status import Movement, classify_movement, guardrail_status
from liftsift.tasks.validate.wording import inflect, label_names

# The verdicts that tell the reader to act, and that can therefore be withheld.
DECISIVE_VERDICTS = ("ship", "do_not_ship")


def decide(spec: Spec, headlines: list[Effect], checks: list[Check], *, interim: bool) -> list[Decision]:
    """Return each variant's verdict: ship if a primary metric improves, none worsens, and every guardrail holds."""
    decisions = []
    for variant in dict.fromkeys(row.variant for row in headlines):
        rows = [row for row in headlines if row.variant == variant]
        verdict, why = _decide_variant(rows, spec, checks, interim=interim)
        decisions.append(Decision(variant=variant, verdict=verdict, why=why))
    return decisions


def withhold(decision: Decision, reason: str, *, interim: bool) -> Decision:
    """Return an undecided verdict in place of a decision. It records the withheld verdict, and adds the reason."""
    why = f"At face value, {decision.why[0].lower()}{decision.why[1:]} {reason}"
    verdict = _undecided_verdict(interim=interim)
    return Decision(variant=decision.variant, verdict=verdict, why=why, withheld=decision.verdict)


def _undecided_verdict(*, interim: bool) -> Verdict:
    return "keep_running" if interim else "inconclusive"


def _decide_variant(rows: list[Effect], spec: Spec, checks: list[Check], *, interim: bool) -> tuple[Verdict, str]:
    """Return the verdict and its reason, from one variant's corrected headline estimates."""
    if failed := [check.name for check in checks if check.status == "fail"]:
        return "invalid", (
            "The data failed validation, so these numbers cannot be trusted. "
            f"See the failed {label_names('check', failed)} for the cause, fix it, and run again."
        )

    def select(role: str, change: Movement) -> list[Effect]:
        return [row for row in rows if spec.metrics[row.metric].role == role and classify_movement(row) == change]

    guardrails = [row for row in rows if spec.metrics[row.metric].role == "guardrail"]
    breached = [
        row for row in guardrails if guardrail_status(row, spec.metrics[row.metric], spec.fdr.alpha) == "breached"
    ]
    unproven = [row for row in guardrails if guardrail_status(row, spec.metrics[row.metric], spec.fdr.alpha) == "open"]
    improved, worsened = select("primary", "better"), select("primary", "worse")
    undecided = _undecided_verdict(interim=interim)

    if worsened or breached:
        return "do_not_ship", _explain_harm(worsened, breached, improved, spec)
    if improved and unproven:
        concerns = join_names(_describe_unproven_guardrail(row, spec) for row in unproven)
        return undecided, f"This variant improves {_list_changes(improved, spec)}, but {concerns}."
    if improved:
        side_effects = select("secondary", "worse") + select("guardrail", "worse")
        return "ship", _explain_ship(improved, len(guardrails), side_effects, spec)
    if select("primary", "unclear"):
        return undecided, f"No primary metric has changed significantly{' so far' if interim else ''}."
    if untested := select("primary", "untested"):
        return undecided, f"No primary metric can be tested. {untested[0].reason}"
    return undecided, "There is no primary metric to base a verdict on. Choose one with `--metric` or `role: primary`."


def _explain_harm(worsened: list[Effect], breached: list[Effect], improved: list[Effect], spec: Spec) -> str:
    """Return the reason not to ship: the primary metrics that worsened and the guardrails that are breached."""
    harms = []
    if worsened:
        harms.append(f"worsens {_list_changes(worsened, spec)}")
    if breached:
        harms.append(
            f"breaches the {inflect(len(breached), 'guardrail', 'guardrails')} on {_list_changes(breached, spec)}"
        )
    concession = f", though it improves {_list_changes(improved, spec)}" if improved else ""
    return f"This variant {' and '.join(harms)}{concession}."


def _explain_ship(improved: list[Effect], guardrail_count: int, side_effects: list[Effect], spec: Spec) -> str:
    """Return the reason to ship. `side_effects` are metrics that got significantly worse but do not block it."""
    reason = f"This variant improves {_list_changes(improved, spec)}"
    if guardrail_count:
        reason += f", and breaches {inflect(guardrail_count, 'no guardrail', 'none of its guardrails')}"
    if side_effects:
        return f"{reason}. It also worsens {_list_changes(side_effects, spec)}, which does not block shipping."
    return f"{reason}."


def _list_changes(rows: list[Effect], spec: Spec) -> str:
    """Return words such as "Revenue (+4.0%) and Page load (−2.5%; lower is better)"."""
    changes = []
    for row in rows:
        direction = "; lower is better" if spec.metrics[row.metric].better == "lower" else ""
        changes.append(f"{_metric_title(row, spec)} ({_format_change(row)}{direction})")
    return join_names(changes)


def _metric_title(row: Effect, spec: Spec) -> str:
    """Return a metric's label, or else its name in quotes, so that a name such as "all" is not read as a word."""
    return spec.metrics[row.metric].label or quote(row.metric)


def _format_change(row: Effect) -> str:
    """Return the lift as a percentage if it has a confidence interval, and otherwise the absolute effect."""
    if row.lift is not None and row.lift_low is not None:
        return format_percent(row.lift, signed=True)
    return format_number(row.effect or 0, digits=3, signed=True)


def _describe_unproven_guardrail(row: Effect, spec: Spec) -> str:
    """Return a clause on why a guardrail that is not breached is still not shown to hold."""
    metric = spec.metrics[row.metric]
    title = _metric_title(row, spec)
    if row.p_value is None:
        reason = (row.reason or "There is too little data").removesuffix(".")
        return f"the guardrail on {title} cannot be tested ({reason[0].lower()}{reason[1:]})"
    if metric.margin is None:
        return f"there are early signs of harm to the guardrail on {_list_changes([row], spec)}"
    limit = f"{format_exact(100 * metric.margin)}%"
    return f"{title} could still be worse by more than its guardrail's limit of {limit}"
