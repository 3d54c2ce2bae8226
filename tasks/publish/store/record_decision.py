"""Record what a team decided about an experiment."""

from datetime import UTC, datetime
from pathlib import Path

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.results import Decision, Verdict
from liftsift.results.recorded_decisions import DECISION_FILE, RecordedDecision
from liftsift.results.run_history import Run, read_complete_history, records_folder, run_names
from liftsift.tasks.publish.store.run_folders import folder_name, new_run_name, replace_file

MOST_FAVOURABLE_FIRST: tuple[Verdict, ...] = ("ship", "keep_running", "inconclusive", "do_not_ship", "invalid")


def record_decision(out: Path, experiment: str, variant: str | None, why: str, by: str) -> RecordedDecision:
    """Record a decision to ship a variant, or none, on the experiment's latest readout. Raise InputError for a typo.

    Each decision gets a new file with a unique name, so two that are written at once are both kept.
    """
    if not why.strip():
        raise InputError("A decision needs a reason. Give one with --why.")
    run = _find_latest_run(out, experiment)
    variants = [decision.variant for decision in run.decisions]
    if variant is not None and variant not in variants:
        raise InputError(
            f"The experiment {quote(experiment)} has no treatment {quote(variant)}. "
            f"{suggest_name(variant, variants, what='treatments')} To keep control, use --no-ship."
        )
    verdict = find_verdict(run.decisions, variant)
    decision = RecordedDecision(
        experiment=experiment,
        ship=variant is not None,
        variant=variant,
        why=why.encode(errors="replace").decode(),
        by=by.encode(errors="replace").decode(),
        at=datetime.now(UTC),
        run=run.name,
        look=str(run.look),
        verdict=verdict,
        against_verdict=(verdict == "ship") != (variant is not None),
    )
    file = records_folder(out / folder_name(experiment)) / DECISION_FILE.format(new_run_name(random_bytes=8))
    replace_file(file, decision.model_dump_json(indent=2).encode())
    return decision


def find_verdict(decisions: list[Decision], variant: str | None) -> Verdict:
    """Return the verdict on a variant or, for none that the readout has, the most favourable verdict."""
    own = [decision for decision in decisions if decision.variant == variant]
    return min((decision.verdict for decision in own or decisions), key=MOST_FAVOURABLE_FIRST.index)


def _find_latest_run(out: Path, experiment: str) -> Run:
    runs = read_complete_history(out / folder_name(experiment))
    if not runs:
        names = [name for name in sorted(run_names(out)) if run_names(out / name)]
        hint = suggest_name(experiment, names, what="experiments") if names else "Name the output folder with --out."
        raise InputError(f"{out}: there is no readout of an experiment {quote(experiment)}. {hint}")
    return runs[0]
