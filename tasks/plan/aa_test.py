"""How each estimator behaves on the user's own units, when the truth is known because they are split at random."""

import logging
from dataclasses import replace

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import listing, percent, quoted
from liftsift.results import Check, Effect
from liftsift.results.aa_and_power import AaRow, AaTest
from liftsift.stats.diagnostics.srm_and_balance import excess_p
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Aggregates, Layout, Summarised
from liftsift.tasks.decide import Families
from liftsift.tasks.estimate import Fitted, Fitter, Headlines
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.random_splits import random_splits

log = logging.getLogger(__name__)

# Intervals are called too narrow when they miss over 1.4 times as often as they should (7% for 95%), beyond chance.
TOLERATED_MISSES, SURE = 1.4, 0.05

GUARDRAILS = "guardrail"
SLOPE_IS_KNOWN = "Every split uses the slope that all units give at the quantile, so its own noise is not tried."

Runs = list[list[Effect]]


def error_rates(
    engine: Engine,
    dataset: Dataset,
    aggregates: Aggregates,
    checks: list[Check],
    *,
    splits: int,
    lift: float,
    seed: int,
) -> AaTest:
    spec, rows = dataset.spec, []
    readouts: list[list[Fitted]] = [[] for _ in range(splits)]
    for name in spec.metrics:
        log.info("Splitting the units %s times for %s", f"{splits:,}", name)
        null, lifted = _runs(engine, dataset, aggregates, name, splits, lift, seed)
        for readout, run in zip(readouts, null, strict=True):
            readout += [each for each in run if each.row.headline]
        quiet = [[each.row for each in run] for run in null]
        own = _summaries(quiet, lifted, lift, spec.fdr.alpha, spec.estimator(name))
        caveat = SLOPE_IS_KNOWN if spec.metrics[name].quantile else None
        rows += [row.model_copy(update={"reason": row.reason or caveat}) for row in own]
    found = _false_discoveries(dataset, aggregates, readouts)
    return AaTest(
        experiment=spec.name,
        units=sum(dataset.cohort.units),
        shares=dataset.shares,
        splits=splits,
        lift=lift,
        seed=seed,
        alpha=spec.fdr.alpha,
        method=spec.fdr.method,
        any_false_discovery=float(np.mean(list(map(bool, found)))),
        false_discoveries={
            family: float(np.mean([family in each for each in found]))
            for family in dict.fromkeys(spec.family(name) or GUARDRAILS for name in spec.metrics)
        },
        estimators=rows,
        checks=[*checks, _coverage_check(rows, spec.fdr.alpha)],
    )


def _runs(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, name: str, splits: int, lift: float, seed: int
) -> tuple[list[list[Fitted]], Runs]:
    """Every split's estimates with no effect, and its rows with the treated units' values scaled to give the lift."""
    layout = _layout(aggregates, name)
    planned, columns = aggregates.with_variants(list(dataset.shares)), layout.metrics[name]
    actual = aggregates.metrics[name]
    factor = 1 + lift * np.sign(actual.pooled.mean[actual.layout.metrics[name].plain.outcome])

    def estimates(arms: list[Moments]) -> list[Fitted]:
        fitter = Fitter(dataset.spec, planned, Summarised(layout, arms), interim=False)
        return [each for arm in range(1, len(arms)) for each in fitter.estimates(name, arm)]

    null, lifted = [], []
    for number, (control, *treated) in enumerate(random_splits(engine, dataset, layout, splits, seed), 1):
        log.debug("%s: split %d of %d", name, number, splits)
        null.append(estimates([control, *treated]))
        scaled = [arm.scaled(sorted(columns.outcomes), factor) for arm in treated] if lift else []
        lifted.append([each.row for each in (estimates([control, *scaled]) if lift else null[-1])])
    return null, lifted


def _layout(aggregates: Aggregates, name: str) -> Layout:
    return Layout().add(aggregates.recipes[name], weighted=True)


def _false_discoveries(dataset: Dataset, aggregates: Aggregates, readouts: list[list[Fitted]]) -> list[set[str]]:
    """For each split, the families in which a readout finds anything.

    The first split's correlation serves for all, with the covariances of all units in each of its arms.
    """
    spec, within = dataset.spec, np.sum(aggregates.cross.products, axis=0)
    cross = replace(aggregates.cross, products=[share * within for share in dataset.shares.values()], phases=None)
    first = Headlines.of(cross, {name: _layout(aggregates, name) for name in spec.metrics}, readouts[0])
    return [
        {
            family.name or GUARDRAILS
            for family in Families.of(spec, first.replacing(readout), interim=False).each
            if family.finds_any
        }
        for readout in readouts
    ]


def _summaries(null: Runs, lifted: Runs, lift: float, alpha: float, headline: str) -> list[AaRow]:
    """Rates are over the splits in which the estimate could be made. Each variant has rows of its own."""
    rows: list[AaRow] = []
    plain_variance = 0.0
    for quiet, moved in zip(zip(*null, strict=True), zip(*lifted, strict=True), strict=True):
        first, tested = quiet[0], [row for row in quiet if row.p_value is not None]
        lifts = np.array([row.lift for row in moved if row.lift_low is not None])
        variance = float(lifts.var(ddof=1)) if len(lifts) > 1 else 0.0
        plain_variance = variance if first.estimator == "plain" else plain_variance
        covered = [
            row.lift_low <= lift <= row.lift_high
            for row in moved
            if row.lift_low is not None and row.lift_high is not None
        ]
        rows.append(
            AaRow(
                metric=first.metric,
                variant=first.variant,
                estimator=first.estimator,
                headline=first.estimator == headline,
                tests=len(tested),
                false_positive_rate=_rejections(tested, alpha),
                intervals=len(covered),
                coverage=float(np.mean(covered)) if covered else None,
                bias=float(lifts.mean() - lift) if variance else None,
                bias_se=float(np.sqrt(variance / len(lifts))) if variance else None,
                power=_rejections([row for row in moved if row.p_value is not None], alpha) if lift else None,
                variance_removed=1 - variance / plain_variance if variance and plain_variance else None,
                reason=next((row.reason for row in (*quiet, *moved) if row.reason), None),
            )
        )
    return rows


def _rejections(rows: list[Effect], alpha: float) -> float | None:
    return float(np.mean([(row.p_value or 0) <= alpha for row in rows])) if rows else None


def _coverage_check(rows: list[AaRow], alpha: float) -> Check:
    def too_often(share: float | None, count: int) -> bool:
        limit = TOLERATED_MISSES * alpha
        return share is not None and share > limit and excess_p(round(share * count), count, alpha) < SURE / len(rows)

    failing = [
        f"{quoted(row.metric)} ({row.estimator})"
        for row in rows
        if too_often(row.false_positive_rate, row.tests)
        or too_often(None if row.coverage is None else 1 - row.coverage, row.intervals)
    ]
    message = (
        f"Intervals are too narrow for {listing(dict.fromkeys(failing))}. Heavy tails are the usual cause: "
        "set a `cap` such as p99, and try again."
        if failing
        else f"No estimator is clearly wrong more than {percent(TOLERATED_MISSES * alpha)} of the time."
    )
    return Check(name="error_rates", status="warn" if failing else "pass", count=len(failing), message=message)
