"""Basu and Berman's Table 2, small portfolios, and the time and memory of large ones."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory

import numpy as np
from common import table

from liftsift.stats import rank_by_lifts

RUNS, VISITORS = 400, 5000
METHODS = ("uncorrected", "adaptive_bh", "sun_cai", "bcds", "rbl")
# The paper's FDR, power and profit, by (theta, beta), in the order of METHODS.
PRINTED = {
    (1, 1): [(0.499, 40, 72), (0.043, 7, 44), (0.043, 7, 44), (0.050, 7, 45), (0.050, 6, 47)],
    (2, 1): [(0.497, 40, 67), (0.045, 7, 35), (0.045, 7, 35), (0.047, 6, 38), (0.046, 6, 41)],
    (3, 1): [(0.500, 40, 65), (0.041, 7, 34), (0.043, 7, 34), (0.050, 6, 38), (0.047, 6, 41)],
    (3, 0.5): [(0.446, 50, 60), (0.041, 19, 29), (0.042, 19, 29), (0.047, 16, 37), (0.050, 15, 40)],
    (3, 0.25): [(0.406, 58, 57), (0.041, 30, 30), (0.042, 30, 30), (0.043, 25, 39), (0.048, 24, 42)],
    (2, 0.25): [(0.403, 59, 61), (0.039, 30, 33), (0.040, 30, 33), (0.044, 26, 39), (0.050, 24, 44)],
    (1, 0.25): [(0.403, 59, 65), (0.038, 30, 39), (0.039, 31, 40), (0.042, 29, 42), (0.051, 26, 46)],
}
Tests = dict[str, np.ndarray]


def paper(rng: np.random.Generator, size: int, theta: float = 3, beta: float = 1, lowest: float = 0.02) -> Tests:
    control = np.clip(rng.beta(1, beta, size), lowest, 0.98)
    treatment = np.maximum(control + rng.choice([0, 0.01, -0.01], size, p=[0.8, 0.1, 0.1]), 0)
    profit = rng.gamma(1 / theta**2, theta**2, size)
    return {"control": control, "treatment": treatment, "n": np.full(size, VISITORS), "profit": profit}


def scores(make: Callable[[np.random.Generator], Tests]) -> dict[str, np.ndarray]:
    """Each method's mean cost-weighted false share, power, and share of the profit that could be had."""
    rng, runs = np.random.default_rng(0), {}
    for _ in range(RUNS):
        tests = make(rng)
        n, lift = tests["n"], tests["treatment"] / tests["control"] - 1
        cost, gains = tests.get("cost", np.ones(len(n))), tests["profit"] * lift
        controls = rng.binomial(n, tests["control"])
        controls = controls[tests["test"] * 4] if "test" in tests else controls
        counts = controls, n, rng.binomial(n, tests["treatment"]), n
        ranking = rank_by_lifts(*counts, profit=tests["profit"], cost=cost, test=tests.get("test"))
        for name, chosen in {**ranking.comparators, "rbl": ranking.selected}.items():
            wasted = cost[chosen & (lift <= 0)].sum() / (cost[chosen].sum() or 1)
            power = (chosen & (lift > 0)).sum() / max((lift > 0).sum(), 1)
            runs.setdefault(name, []).append([wasted, power, gains[chosen].sum() / (gains[lift > 0].sum() or 1)])
    return {name: np.mean(each, axis=0) for name, each in runs.items()}


def table_two() -> None:
    rows = []
    for (theta, beta), printed in PRINTED.items():
        found = scores(lambda rng: paper(rng, 2000, theta, beta))  # noqa: B023
        cells = [f"{found[m][0]:.3f} / {100 * found[m][1]:.0f} / {100 * found[m][2]:.1f}" for m in METHODS]
        rows.append([theta, beta, "Here", *cells, f"{found['rbl'][2] / found['adaptive_bh'][2]:.2f}"])
        cells = [f"{fdr:.3f} / {power} / {profit}" for fdr, power, profit in printed]
        rows.append(["", "", "Paper", *cells, f"{printed[4][2] / printed[1][2]:.2f}"])
    table(["θ", "β", "", "Uncorrected", "Adaptive BH", "Sun and Cai", "BCDS", "RBL", "RBL over BH"], rows)
    low = scores(lambda rng: paper(rng, 2000, 1, 1, lowest=0.001))
    print("With θ = β = 1 and baselines down to 0.001, profit is", {m: f"{100 * low[m][2]:.0f}" for m in METHODS}, "\n")


def other(rng: np.random.Generator, size: int, kind: str) -> Tests:
    tests = paper(rng, size, 3, 0.25) | {"cost": rng.gamma(2, 0.5, size)}
    flat, moved = np.full(size, 0.05), rng.random(size) < 0.4
    if kind == "No winners":
        return tests | {"treatment": np.minimum(tests["treatment"], tests["control"])}
    if kind == "Many clear winners":
        return tests | {"control": flat, "treatment": flat * (1 + 0.25 * moved)}
    if kind == "Sizes from 500 to a million":
        n = np.round(10 ** rng.uniform(2.7, 6, size)).astype(int)
        return tests | {"control": flat, "treatment": flat * np.exp(moved * rng.normal(0, 0.05, size)), "n": n}
    if kind == "Four arms share a control":
        return tests | {
            "control": flat,
            "treatment": flat * np.exp(moved * rng.normal(0, 0.2, size)),
            "test": np.arange(size) // 4,
        }
    return tests


def small() -> None:
    kinds = (
        "The paper's",
        "No winners",
        "Many clear winners",
        "Sizes from 500 to a million",
        "Four arms share a control",
    )
    sizes, rows = (30, 100, 300, 2000), []
    for kind in kinds:
        arms = 4 if "arms" in kind else 1
        found = [scores(lambda rng: other(rng, arms * size, kind))["rbl"] for size in sizes]  # noqa: B023
        rows.append([kind, *(f"{each[0]:.3f}" for each in found)])
    table(["Tests", *(f"{size:,}" for size in sizes)], rows)


def unlike_sizes(runs: int = 100) -> None:
    """What the ten highest expected lifts claim over what they are worth, where lifts do not depend on size."""
    rng, claimed, real = np.random.default_rng(0), {"standardised": [], "auto": []}, {"standardised": [], "auto": []}
    for _ in range(runs):
        n, lift = rng.choice([500, 5000, 50_000, 500_000], 600), rng.normal(0, 0.04, 600)
        counts = rng.binomial(n, 0.05), n, rng.binomial(n, 0.05 * (1 + lift)), n
        for scale in claimed:
            expected = np.nan_to_num(rank_by_lifts(*counts, prior_scale=scale).expected_lift)
            claimed[scale].append(np.sort(expected)[-10:])
            real[scale].append(lift[np.argsort(expected)[-10:]])
    rows = ([f"`{scale}`", f"{np.mean(claimed[scale]):+.1%}", f"{np.mean(real[scale]):+.1%}"] for scale in claimed)
    table(["`prior_scale`", "Expected lift of the top ten", "Their true lift"], rows)


def speed() -> None:
    rows = []
    for size in (10_000, 100_000):
        rng = np.random.default_rng(0)
        tests = paper(rng, size)
        counts = [
            each for arm in ("control", "treatment") for each in (rng.binomial(tests["n"], tests[arm]), tests["n"])
        ]
        start = time.perf_counter()
        rank_by_lifts(*counts, profit=tests["profit"])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append([f"{size:,}", f"{time.perf_counter() - start:.2f}", f"{peak:.0f} MB"])
    with TemporaryDirectory() as folder:
        header = "control_conversions,control_n,conversions,n"
        np.savetxt(f"{folder}/tests.csv", np.transpose(counts), "%d", ",", header=header, comments="")
        start, command = time.perf_counter(), [sys.executable, "-m", "liftsift", "portfolio", "tests.csv", "--direct"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        rows.append([f"{size:,}, the whole command", f"{time.perf_counter() - start:.0f}", f"{peak:.0f} MB"])
    table(["Tests", "Seconds", "Peak memory of the process"], rows)


if __name__ == "__main__":
    for part in (speed, table_two, small, unlike_sizes):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
