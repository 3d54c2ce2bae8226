"""The simulations of the paper on dBH in A/B tests, and dBH's speed and memory."""

import resource
import time
from collections.abc import Callable

import numpy as np
from common import table
from scipy import linalg, special

from liftsift.stats import dbh, knockoff_seqstep, knockoff_whiteout
from liftsift.stats.fdr.p_value_corrections import CUTOFFS, corrected_interval_alphas, reject

RUNS, SIZE, SIGNALS = 1000, 50, 5
STRUCTURES = {
    "Compound symmetry": 0.8 + 0.2 * np.eye(SIZE),
    "Toeplitz": linalg.toeplitz(0.8 ** np.arange(SIZE)),
    "Blocks": np.kron(np.eye(SIZE // 5), np.full((5, 5), 0.8)) + 0.2 * np.eye(SIZE),
}
TRUE = np.arange(SIZE) < SIGNALS
R_PACKAGE_SECONDS = {50: 0.05, 200: 0.12, 1000: 0.7}


def p_values(z: np.ndarray, side: str) -> np.ndarray:
    return 2 * special.ndtr(-abs(z)) if side == "two" else special.ndtr(-z)


def draws(corr: np.ndarray, signal: float, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).multivariate_normal(signal * TRUE, corr, RUNS, method="cholesky")


def methods(corr: np.ndarray, side: str, alpha: float) -> dict[str, Callable[[np.ndarray, int], np.ndarray]]:
    return {
        "dBH": lambda z, seed: dbh(z, corr, alpha=alpha, side=side, seed=seed).rejected,
        "BH": lambda z, seed: reject(p_values(z, side), "bh", alpha),
        "BY": lambda z, seed: reject(p_values(z, side), "by", alpha),
        "SeqStep": lambda z, seed: knockoff_seqstep(z, alpha=alpha, side=side),
        "Whiteout": lambda z, seed: knockoff_whiteout(z, corr, alpha=alpha, seed=seed),
    }


def apply(method: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray) -> np.ndarray:
    return np.array([method(z, seed) for seed, z in enumerate(values)])


def share(wrong: np.ndarray, found: np.ndarray) -> np.ndarray:
    return (wrong & found).sum(axis=1) / np.maximum(found.sum(axis=1), 1)


def cell(found: np.ndarray) -> str:
    return f"{share(~TRUE, found).mean():.3f} / {found[:, TRUE].mean():.3f}"


def main_simulation(alpha: float = 0.2) -> None:
    rows, errors = [], []
    for name, corr in STRUCTURES.items():
        for side in ("right", "two"):
            for signal in (1.5, 2.5, 3.5):
                values, ways = draws(corr, signal), methods(corr, side, alpha)
                found = {key: apply(ways[key], values) for key in ("dBH", "BH", "BY")}
                p = p_values(values, side)
                levels = [
                    corrected_interval_alphas(a, b, CUTOFFS["bh"](a, alpha))
                    for a, b in zip(p, found["dBH"], strict=True)
                ]
                missed = p_values(values - signal * TRUE, side) < levels
                errors.append(share(~TRUE, found["dBH"]).std() / RUNS**0.5)
                sides = "One" if side == "right" else "Two"
                rows.append(
                    [name, sides, signal, *map(cell, found.values()), f"{share(missed, found['dBH']).mean():.3f}"]
                )
    table(["Structure", "Sides", "Signal", "dBH", "BH", "BY", "dBH's false coverage"], rows)
    print(f"The standard error of an FDR is at most {max(errors):.3f}.\n")


def knockoff_comparison() -> None:
    """Under compound symmetry, with the signal at which BH has a power of 0.3."""
    corr, rows = STRUCTURES["Compound symmetry"], []
    for alpha in (0.2, 0.05):
        for side in ("right", "two"):
            ways = methods(corr, side, alpha)
            signal = min(
                np.arange(1, 4, 0.05), key=lambda s: abs(apply(ways["BH"], draws(corr, s, 1))[:, TRUE].mean() - 0.3)
            )
            names = ["dBH", "BH", "SeqStep", *(["Whiteout"] if side == "two" else [])]
            cells = [cell(apply(ways[name], draws(corr, signal))) for name in names]
            rows.append(
                [alpha, "One" if side == "right" else "Two", f"{signal:.2f}", *cells, *["–"] * (4 - len(cells))]
            )
    table(["Level", "Sides", "Signal", "dBH", "BH", "Knockoff-SeqStep", "Knockoff-Whiteout"], rows)


def speed() -> None:
    rows = []
    for size in (*R_PACKAGE_SECONDS, 3000):
        corr = linalg.toeplitz(0.8 ** np.arange(size))
        root, rng, times = np.linalg.cholesky(corr), np.random.default_rng(0), []
        for _ in range(20):
            z = root @ rng.standard_normal(size) + 3.5 * (np.arange(size) < size // 10)
            start = time.perf_counter()
            dbh(z, corr, alpha=0.1)
            times.append(time.perf_counter() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        theirs = R_PACKAGE_SECONDS.get(size)
        ratio = f"{np.mean(times) / theirs:.2f}" if theirs else "–"
        rows.append([f"{size:,}", f"{np.mean(times):.4f}", theirs or "–", ratio, f"{peak:.0f} MB"])
    table(["Hypotheses", "Seconds", "R package", "Ratio", "Peak memory of the process"], rows)


if __name__ == "__main__":
    speed()
    main_simulation()
    knockoff_comparison()
