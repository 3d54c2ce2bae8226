"""How often the total of shipped changes covers the truth, beside the sum of their own estimates.

A real readout gives the shape and the correlations. Each experiment draws its estimates afresh, and is decided by BH.
"""

import logging

import numpy as np
import pandas as pd
from common import table
from scipy import special

import liftsift
from liftsift.results import Results
from liftsift.spec import Spec, load_spec
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.tasks.decide.verdicts import decide
from liftsift.tasks.portfolio.select_readouts import StoredExperiment
from liftsift.tasks.portfolio.shipped_impact import Z_95, shipped_totals

FOLDERS, SE = 500, 0.01
# True lifts, in standard errors.
WORLDS = {
    "No true lifts": lambda rng, size: np.zeros(size),
    "Small lifts": lambda rng, size: rng.normal(0, 1, size),
    "One in five is large": lambda rng, size: rng.exponential(3, size) * (rng.random(size) < 0.2),
    "All at the threshold": lambda rng, size: np.full(size, 2.2),
}


def template(variants: int) -> tuple[Spec, Results]:
    rng = np.random.default_rng(0)
    y = rng.normal(10, 1, 6000)
    units = pd.DataFrame({"arm": np.arange(6000) % (variants + 1), "y": y, "other": y + rng.normal(0, 1, 6000)})
    metrics = {"y": {"column": "y"}, "other": {"column": "other", "role": "secondary"}}
    keys = {"units": {"variant": "arm"}, "control": "0", "metrics": metrics}
    return load_spec(keys), Results.model_validate(liftsift.analyze(keys, data={"units": units}).to_dict())


def readout(spec: Spec, results: Results, z: np.ndarray) -> Results:
    p = 2 * special.ndtr(-np.abs(z))
    names = np.array([each.family for each in results.family])
    found = np.zeros(len(z), dtype=bool)
    for name in set(names):
        found[names == name] = reject(p[names == name], "bh", results.alpha)
    by_name, effects = {(row.metric, row.variant): row for row in results.effects}, []
    for each, own, significant in zip(results.family, z, found, strict=True):
        lift = np.expm1(SE * own)
        update = {"lift": lift, "effect": lift, "lift_se": SE * (1 + lift), "significant": significant}
        update["worsened"] = significant and own < 0
        effects.append(by_name[each.metric, each.variant].model_copy(update=update))
    family = [each.model_copy(update={"z": own}) for each, own in zip(results.family, z, strict=True)]
    decisions = decide(spec, effects, [], interim=False)
    return results.model_copy(update={"effects": effects, "family": family, "decisions": decisions})


def folder(spec: Spec, results: Results, world: str, size: int, rng: np.random.Generator) -> dict[str, bool]:
    """Both metrics of a variant have one true lift. Of the variants that ship, the best on `y` is taken."""
    variants = [each.variant for each in results.decisions]
    own = [variants.index(each.variant) for each in results.family]
    truth = WORLDS[world](rng, (size, len(variants)))
    z = truth[:, own] + rng.multivariate_normal(np.zeros(len(own)), results.testing.correlation, size)
    readouts, total = [readout(spec, results, each) for each in z], 0.0
    for each, lifts in zip(readouts, truth, strict=True):
        ships = {row.variant for row in each.decisions if row.verdict == "ship"}
        if rows := [row for row in each.effects if row.metric == "y" and row.variant in ships]:
            total += SE * lifts[variants.index(max(rows, key=lambda row: row.lift).variant)]
    hits = {}
    for row in shipped_totals([StoredExperiment(results) for results in readouts]):
        hits[row.metric] = row.lift_low <= np.expm1(total) <= row.lift_high
        hits[f"{row.metric}, naive"] = abs(np.log1p(row.naive_lift) - total) <= Z_95 * SE * row.shipped**0.5
    return hits


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    rng, rows, shapes = np.random.default_rng(0), [], {variants: template(variants) for variants in (1, 3)}
    for world in WORLDS:
        for variants, size in ((1, 20), (1, 100), (3, 40)):
            hits = pd.DataFrame([folder(*shapes[variants], world, size, rng) for _ in range(FOLDERS)]).dropna()
            rates = hits[["y", "y, naive", "other", "other, naive"]].astype(float).mean()
            rows.append([world, str(size), str(variants), str(len(hits)), *(f"{rate:.1%}" for rate in rates)])
    table(["True lifts", "Tests", "Variants", "Folders that ship", "Primary", "naive", "Secondary", "naive"], rows)
