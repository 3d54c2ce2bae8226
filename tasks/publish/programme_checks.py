"""Add to a readout what only its output folder knows: a change of plan, and interactions with other experiments."""

from pathlib import Path

from liftsift.formatting import join_names, quote
from liftsift.results import Check, Results
from liftsift.results.interactions import Interaction
from liftsift.tasks.publish.store.first_plan import check_plan
from liftsift.tasks.publish.store.stored_interactions import read_interactions

PROGRAMME_CHECKS = ("plan_changed", "interactions")
MAX_NAMED = 3


def add_programme_checks(results: Results, out: Path) -> Results:
    """Return the results with their interactions, and with these two checks if they warn. No verdict changes."""
    interactions = read_interactions(out, results)
    checks = [check for check in results.checks if check.name not in PROGRAMME_CHECKS]
    checks += filter(None, (check_plan(out, results), _check_interactions(interactions)))
    return results.model_copy(update={"checks": checks, "interactions": interactions})


def _check_interactions(rows: list[Interaction]) -> Check | None:
    found = sorted((row for row in rows if row.significant), key=lambda row: row.p_value or 0)
    if not found:
        return None
    pairs = dict.fromkeys(f"{quote(row.other)} on {quote(row.metric)}" for row in found)
    message = (
        f"This experiment interacts with {join_names(pairs, most=MAX_NAMED)}: its effect depends on a unit's variant "
        "there. The scorecard averages over those variants, so shipping both may not give what the two readouts "
        "add up to. Compare the four cells under Interactions, and decide on the two together."
    )
    return Check(name="interactions", status="warn", count=len(found), message=message)
