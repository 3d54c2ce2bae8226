"""Whether forests find a planted interaction and stay diffuse on noise, and their speed against exact trees."""

import logging
import time

import numpy as np
import pandas as pd
from common import table
from sklearn.tree import DecisionTreeRegressor

import liftsift
from liftsift.stats.bayes.forests import Cart, unit_weights

FEATURES, RUNS, UNITS = 20, 20, 40_000


def experiment(seed: int, size: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The effect is `size` where both x0 and x1 are positive. x2 moves the baseline alone."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(rng.normal(size=(UNITS, FEATURES))).add_prefix("x")
    effect, treated = size * ((units.x0 > 0) & (units.x1 > 0)).to_numpy(), rng.random(UNITS) < 2 / 3
    y = 10 + 0.5 * units.x2 + treated * effect + rng.normal(size=UNITS)
    return units.assign(arm=np.where(treated, "b", "a"), y=y), effect


def recovery() -> None:
    spec = {
        "units": {"variant": "arm"},
        "control": "a",
        "allocation": {"a": 1, "b": 2},
        "metrics": {"y": {"column": "y", "forest": {"trees": 50}}},
        "factors": [f"x{index}" for index in range(FEATURES)],
    }
    rows = []
    for size in (1.0, 0.0):
        runs = []
        for seed in range(RUNS):
            found = liftsift.analyze(spec, data={"units": experiment(seed, size)[0]})
            chances = found.split_probabilities.pivot_table("probability", "factor", "depth")
            confirmed, (new, truth) = set(found.tree.query("confirmed == True").factor), experiment(RUNS + seed, size)
            error = np.sqrt(np.mean((found.unit_effects(new).effect - truth) ** 2))
            pair = chances[2][["x0", "x1"]].min()
            runs.append(
                [
                    pair,
                    chances[1].max(),
                    {"x0", "x1"} <= confirmed,
                    bool(confirmed - ({"x0", "x1"} if size else set())),
                    error,
                ]
            )
        pair, top, both, false, error = np.transpose(runs)
        counts = (f"{each.sum():.0f} of {RUNS}" for each in (both, false))
        rows.append(
            [size, f"{pair.mean():.2f}", f"{top.mean():.2f} (at most {top.max():.2f})", *counts, f"{error.mean():.2f}"]
        )
    header = [
        "Planted effect",
        "Lower of x0 and x1, by depth 2",
        "Likeliest root split",
        "Both confirmed",
        "Another confirmed",
    ]
    table([*header, "Error for new units"], rows)


def speed(units: int = 1_000_000, trees: int = 10) -> None:
    """Binning counts toward liftsift's time. scikit-learn uses one core, so processor time is compared as well."""
    rng = np.random.default_rng(0)
    x, keys = rng.normal(size=(units, FEATURES)).astype(np.float32), np.arange(units, dtype=np.uint64)
    y, rows = (x[:, 0] > 0) * (x[:, 1] > 0) + rng.normal(size=units), []
    for depth in (3, 6):
        start = time.perf_counter(), time.process_time()
        cart = Cart(x, y, depth=depth, min_leaf=100)
        for draw in range(trees):
            cart.fit(unit_weights(keys, 0, draw))
        wall, cpu = (time.perf_counter() - start[0]) / trees, (time.process_time() - start[1]) / trees
        began = time.perf_counter()
        DecisionTreeRegressor(max_depth=depth, min_samples_leaf=100).fit(x, y, unit_weights(keys, 0, 0))
        exact = time.perf_counter() - began
        rows.append([depth, f"{wall:.2f}", f"{exact:.1f}", f"{exact / wall:.0f}", f"{exact / cpu:.0f}"])
    table(["Depth", "Seconds a tree", "scikit-learn's", "Times as fast", "In processor time"], rows)


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    speed()
    recovery()
