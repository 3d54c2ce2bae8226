"""Add to a readout what only its output folder knows: a change of plan, and interactions with other experiments."""

from pathlib import Path

from liftsift.results import Results
from liftsift.tasks.publish.store.first_plan import check_plan
from liftsift.tasks.publish.store.stored_interactions import read_interactions


def add_folder_context(results: Results, out: Path) -> Results:
    """Return the results with their interactions, and with the check `plan_changed` if it warns. No verdict changes."""
    checks = [check for check in results.checks if check.name != "plan_changed"]
    checks += filter(None, [check_plan(out, results)])
    return results.model_copy(update={"checks": checks, "interactions": read_interactions(out, results)})
