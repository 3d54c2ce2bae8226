"""The decision rule: each variant's verdict, and the reason for it in words."""

from liftsift.formatting import format_exact, format_number, format_percent, join_names, quote
from liftsift.results import Check, Decision, Effect, Verdict
from liftsift.spec import Spec
from liftsift.tasks.decide.metric_status import Movement, classify_movement, guardrail_status, has_limit
from liftsift.tasks.validate.wording import inflect, label_names

# The verdicts that tell the reader to act, and that can therefore be withheld.
DECISIVE_VERDICTS = ("ship", "do_not_ship")


def decide(spec: Spec, headlines: list[Effect], checks: list[Check], *, interim: bool) -> list[Decision]:
    """Return each variant's verdict: ship if a primary metric improves, none worsens, and every limit holds.

    A primary metric with a non-inferiority margin has a limit as a guardrail does. If all have one, none need improve.
    """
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

    statuses = [
        (row, guardrail_status(row, spec.metrics[row.metric], spec.fdr.alpha))
        for row in rows
        if has_limit(spec.metrics[row.metric])
    ]
    breached = [row for row, status in statuses if status == "breached"]
    unproven = [row for row, status in statuses if status == "open"]
    non_inferior = [row for row, status in statuses if status == "holds" and row.metric in spec.primary]
    improved = select("primary", "better")
    worsened = [row for row in select("primary", "worse") if not spec.metrics[row.metric].margin]
    undecided = _undecided_verdict(interim=interim)

    if worsened or breached:
        return "do_not_ship", _explain_harm(worsened, breached, improved, spec)
    needs_no_gain = bool(spec.primary) and all(spec.metrics[name].margin for name in spec.primary)
    if improved or needs_no_gain:
        merits = _describe_merits(improved, [row for row in non_inferior if row not in improved], spec)
        if concerns := join_names(_describe_unproven_limit(row, spec) for row in unproven):
            return undecided, f"This variant {merits}, but {concerns}." if merits else f"In this variant, {concerns}."
        guardrail_count = sum(row.metric not in spec.primary for row, _ in statuses)
        side_effects = select("secondary", "worse") + select("guardrail", "worse")
        return "ship", _explain_ship(merits, guardrail_count, side_effects, spec)
    if select("primary", "unclear"):
        change = "improved" if select("primary", "worse") else "changed"
        return undecided, f"No primary metric has {change} significantly{' so far' if interim else ''}."
    if untested := select("primary", "untested"):
        return undecided, f"No primary metric can be tested. {untested[0].reason}"
    return undecided, "There is no primary metric to base a verdict on. Choose one with `--metric` or `role: primary`."


def _explain_harm(worsened: list[Effect], breached: list[Effect], improved: list[Effect], spec: Spec) -> str:
    """Return the reason not to ship: the primary metrics that worsened and the guardrails that are breached."""
    harms = []
    if worsened:
        harms.append(f"worsens {_list_changes(worsened, spec)}")
    if inferior := [row for row in breached if row.metric in spec.primary]:
        harms.append(f"worsens {_list_changes(inferior, spec)} by more than the non-inferiority margin")
    if guardrails := [row for row in breached if row.metric not in spec.primary]:
        harms.append(
            f"breaches the {inflect(len(guardrails), 'guardrail', 'guardrails')} on {_list_changes(guardrails, spec)}"
        )
    concession = f", though it improves {_list_changes(improved, spec)}" if improved else ""
    return f"This variant {' and '.join(harms)}{concession}."


def _describe_merits(improved: list[Effect], non_inferior: list[Effect], spec: Spec) -> str:
    """Return a clause on the primary metrics that improved, and on those that are within their margins."""
    merits = [f"improves {_list_changes(improved, spec)}"] if improved else []
    if non_inferior:
        limits = join_names(f"{_format_margin(row, spec)} on {_list_changes([row], spec)}" for row in non_inferior)
        merits.append(f"is no worse than control by more than {limits}")
    return " and ".join(merits)


def _explain_ship(merits: str, guardrail_count: int, side_effects: list[Effect], spec: Spec) -> str:
    """Return the reason to ship. `side_effects` are metrics that got significantly worse but do not block it."""
    reason = f"This variant {merits}"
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


def _format_margin(row: Effect, spec: Spec) -> str:
    return f"{format_exact(100 * (spec.metrics[row.metric].margin or 0))}%"


def _describe_unproven_limit(row: Effect, spec: Spec) -> str:
    """Return a clause on why a guardrail or a margin that is not breached is still not shown to hold."""
    metric = spec.metrics[row.metric]
    title = _metric_title(row, spec)
    if row.p_value is None:
        reason = (row.reason or "There is too little data").removesuffix(".")
        subject = title if metric.tests_non_inferiority else f"the guardrail on {title}"
        return f"{subject} cannot be tested ({reason[0].lower()}{reason[1:]})"
    if metric.margin is None:
        return f"there are early signs of harm to the guardrail on {_list_changes([row], spec)}"
    limit = "non-inferiority margin" if metric.tests_non_inferiority else "guardrail's limit"
    return f"{title} could still be worse by more than its {limit} of {_format_margin(row, spec)}"
