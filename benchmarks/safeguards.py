"""Each safeguard on and off, on generated units with no effect: ratios, clusters, subgroups, bots and rare events."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from common import table

import liftsift
from liftsift.stats.testing.fisher_exact import FisherExactTest, Rate
from liftsift.stats.testing.sequential import e_value

UNITS, SPLITS, READOUTS, ALPHA = 10_000, 4000, 400, 0.05


def units(seed: int = 0) -> pd.DataFrame:
    rng, school = np.random.default_rng(seed), np.arange(UNITS) // 10
    before, activity = rng.gamma(1, 10, UNITS), rng.lognormal(0, 1.6, UNITS)
    columns = {
        "school": school,
        "region": rng.choice([*"pqrst"], UNITS),
        "spend": (rng.random(UNITS) < 0.03) * rng.lognormal(3, 1, UNITS),
        "visits": 1 + rng.poisson(1, UNITS),
        "by_school": rng.lognormal(0, 1.5, UNITS // 10)[school] * rng.gamma(4, size=UNITS),
        "steady": 0.7 * before + rng.gamma(1, 5, UNITS),
        "with_bots": np.where(np.arange(UNITS) < 8, rng.uniform(3000, 6000, UNITS), before),
        "heavy": activity * rng.gamma(20, size=UNITS),
        "heavy_before": activity * rng.gamma(20, size=UNITS),
        "crashed": 1 * (rng.random(UNITS) < 0.003),
        "lost": (rng.random(UNITS) < 0.003) * rng.lognormal(3, 1, UNITS),
        "outage": 1 * (rng.random(UNITS) < 0.5 * (school % 160 == 0)),
    }
    frame = pd.DataFrame(columns)
    return frame.assign(clipped=frame.heavy_before.clip(upper=frame.heavy_before.quantile(0.995)))


def split(metric: dict[str, Any], share: float, *, cluster: str | None = None, **safeguards: bool) -> str:
    """False positives and, where it is adjusted, the variance removed."""
    parts = {name: {"column": name} for name in metric.get("ratio", ())}
    spec = {"units": {"cluster": cluster}, "allocation": {"a": share, "b": 1 - share}, "safeguards": safeguards}
    found = liftsift.aa(spec | {"metrics": {"y": metric} | parts}, data={"units": units()}, splits=SPLITS)
    (row,) = found.estimators.query("headline and metric == 'y'").itertuples()
    if not row.tests:
        return "Untested"
    return f"{row.false_positive_rate:.1%}" + f" / {row.variance_removed:.0%}" * ("covariates" in metric)


def by_splits() -> None:
    def adjusted(column: str, covariate: str) -> dict[str, Any]:
        return {"column": column, "covariates": [covariate]}

    settings = {
        "A ratio of sparse spend": ({"ratio": ["spend", "visits"]}, 0.1, None, "skew"),
        "Skewed clusters": ({"column": "by_school"}, 0.1, "school", "skew"),
        "Eight bots in a covariate": (adjusted("steady", "with_bots"), 0.9, None, "extreme_covariates"),
        "Real heavy users": (adjusted("heavy", "heavy_before"), 0.5, None, "extreme_covariates"),
        "The same, clipped at p99.5 beforehand": (adjusted("heavy", "clipped"), 0.5, None, "extreme_covariates"),
        "Rare crashes": ({"column": "crashed"}, 0.1, None, "exact_tests"),
        "Rare crashes in clusters": ({"column": "outage"}, 0.1, "school", "exact_tests"),
        "A guardrail of rare amounts": ({"column": "lost", "role": "guardrail"}, 0.1, None, "exact_tests"),
    }
    rows = (
        [title, f"{share:.0%}", f"`{key}`", *(split(metric, share, cluster=by, **{key: on}) for on in (False, True))]
        for title, (metric, share, by, key) in settings.items()
    )
    table(["Units", "Control", "Safeguard", "Off", "On"], rows)


def by_readouts() -> None:
    """A 10% control. Three metrics have gaps at random, in 0.2%, 30% and 90% of the units."""
    misses, warnings = [], 0
    for seed in range(READOUTS):
        rng, frame = np.random.default_rng([1, seed]), units(seed)
        gapped = {f"gaps{share}": frame.steady.mask(rng.random(UNITS) < share) for share in (0.002, 0.3, 0.9)}
        frame = frame.assign(arm=np.where(rng.random(UNITS) < 0.1, "a", "b"), **gapped)
        checks = readout(frame, list(gapped)).checks
        warnings += checks.set_index("name").status["selection"] != "pass"
        both = (readout(frame, ["heavy"], segments=["region"], safeguards={"skew": on}) for on in (False, True))
        misses.append([each.subgroups.eval("ci_low > 0 or ci_high < 0").mean() for each in both])
    print("Subgroups' intervals miss {:.1%} without `skew`, and {:.1%} with it.".format(*np.mean(misses, axis=0)))
    print(f"`selection` warns in {warnings} of {READOUTS} readouts.")


def readout(frame: pd.DataFrame, columns: list[str], **keys: object) -> liftsift.Readout:
    spec = {"units": {"variant": "arm"}, "control": "a", "metrics": {name: {"column": name} for name in columns}}
    return liftsift.analyze(spec | keys, data={"units": frame})


def rare_events_by_day(experiments: int = 2000, days: int = 28) -> None:
    """A 10% control, with 40 events in all by the last day."""
    rng, sizes, alerts = np.random.default_rng(0), np.array([100, 900]), 0
    for _ in range(experiments):
        events = rng.binomial(sizes, 40 / days / sizes.sum(), (days, 2)).cumsum(axis=0)
        tests = (FisherExactTest(*map(Rate, each, sizes * day)) for day, each in enumerate(events, 1))
        alerts += any(e_value(test.p_value, day / days) >= 1 / ALPHA for day, test in enumerate(tests, 1))
    print(f"Over {days} daily looks, the exact test alerts in {alerts} of {experiments:,} experiments.")


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    by_splits()
    by_readouts()
    rare_events_by_day()
