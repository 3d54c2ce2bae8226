"""A programme of experiments: false interactions, what finding them costs, and how fast a large index opens.

It takes the parts to run: `false_interactions`, `cost` and `index`. The last needs Chromium.
"""

import logging
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import yaml
from common import table
from playwright.sync_api import sync_playwright
from scipy import special

import liftsift
from liftsift.results import read_results
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.tasks.publish import publish, update_index

START, EXPERIMENTS = pd.Timestamp("2026-03-01"), 20


@dataclass(frozen=True)
class Programme:
    """Independent experiments on skewed revenue. Half add to each order, and a quarter have a small treatment.

    `arm` and `entry` have a row for each experiment and a column for each user. An arm of -1 is outside the experiment.
    """

    buyer: np.ndarray
    day: np.ndarray
    amount: np.ndarray
    arm: np.ndarray
    entry: np.ndarray

    @classmethod
    def simulate(cls, seed: int, users: int, experiments: int = EXPERIMENTS) -> "Programme":
        rng, number, shape = np.random.default_rng(seed), np.arange(experiments)[:, None], (experiments, users)
        buyer = np.repeat(np.arange(users), rng.poisson(rng.gamma(1, 8, users)))
        day, entry = rng.uniform(0, 28, len(buyer)), rng.uniform(0, 14, shape)
        arm = np.where(rng.random(shape) < 0.8, rng.random(shape) < np.where(number % 4 == 3, 0.2, 0.5), -1)
        gains = (number % 2 * (arm == 1))[:, buyer] * (day >= entry[:, buyer])
        return cls(buyer, day, rng.lognormal(3, 1, len(buyer)) + gains.sum(axis=0), arm, entry)

    def p_values(self) -> np.ndarray:
        """Test every pair directly, which is a hundred times faster than reading the logs for so few users."""
        found, is_after = [], self.day >= self.entry[:, self.buyer]
        for first, second in combinations(range(len(self.arm)), 2):
            totals = np.bincount(self.buyer, self.amount * (is_after[first] & is_after[second]), self.arm.shape[1])
            is_in_both = (self.arm[first] >= 0) & (self.arm[second] >= 0)
            cell, totals = (2 * self.arm[first] + self.arm[second])[is_in_both], totals[is_in_both]
            n = np.bincount(cell)
            means = np.bincount(cell, totals) / n
            variances = np.bincount(cell, (totals - means[cell]) ** 2) / (n - 1)
            variance = max((variances / n).sum(), variances @ n / n.sum() * (1 / n).sum())
            found.append(2 * special.ndtr(-abs(means @ [1, -1, -1, 1]) / np.sqrt(variance)))
        return np.array(found)


def write_programme(folder: Path, programme: Programme, metrics: int) -> Path:
    (folder / "specs").mkdir(parents=True)
    exposures = []
    for number, (arm, entry) in enumerate(zip(programme.arm, programme.entry, strict=True)):
        columns = {
            "test": f"e{number:02}",
            "id": range(len(arm)),
            "arm": arm,
            "at": START + pd.to_timedelta(entry, "D"),
        }
        exposures.append(pd.DataFrame(columns)[arm >= 0])
        (folder / "specs" / f"e{number:02}.yaml").write_text("include: ../shared.yaml")
    pd.concat(exposures).to_parquet(folder / "exposures.parquet")
    log = {"id": programme.buyer, "at": START + pd.to_timedelta(programme.day, "D"), "amount": programme.amount}
    pd.DataFrame(log).assign(kind=lambda log: log.index % 24).to_parquet(folder / "log.parquet")
    revenue = {"events": "log", "aggregate": "sum", "column": "amount"}
    others = {f"m{kind}": revenue | {"where": f"kind = {kind}", "role": "secondary"} for kind in range(metrics - 1)}
    shared = {
        "units": {"path": "exposures.parquet", "id": "id", "variant": "arm", "time": "at", "experiment_column": "test"},
        "events": {"log": {"path": "log.parquet", "id": "id", "time": "at"}},
        "control": "0",
        "start": "2026-03-01",
        "end": "2026-03-28",
        "metrics": {"revenue": revenue} | others,
    }
    (folder / "shared.yaml").write_text(yaml.safe_dump(shared))
    return folder / "specs"


def _search(seed: int) -> list[float]:
    p_values = Programme.simulate(seed, 6000).p_values()
    return [bh_q_values(p_values).min() <= 0.05, (p_values <= 0.05).mean()]


def false_interactions(sweeps: int = 4000) -> None:
    with TemporaryDirectory() as folder:
        real = liftsift.interactions(write_programme(Path(folder), programme := Programme.simulate(0, 6000), 1))
    # liftsift's t distribution makes its p-values a little larger.
    np.testing.assert_allclose(real.p_value, programme.p_values(), atol=0.003)
    with ProcessPoolExecutor(2) as pool:
        any_found, uncorrected = np.mean(list(pool.map(_search, range(sweeps), chunksize=20)), axis=0)
    rows = [[sweeps, f"{any_found:.1%}", f"{uncorrected:.1%}"]]
    table(["Sweeps", "Report any interaction", "Pairs with p ≤ 0.05"], rows)


def _time_run(specs: Path, *flags: str) -> float:
    with TemporaryDirectory() as scratch:
        line = [sys.executable, "-m", "liftsift", "run", specs, "--direct", "--out", f"{scratch}/out", *flags]
        start = time.perf_counter()
        subprocess.run(line, env=os.environ | {"LIFTSIFT_CACHE": f"{scratch}/cache"}, check=True, capture_output=True)
        return time.perf_counter() - start


def cost() -> None:
    rows = []
    for users, metrics in ((200_000, 25), (200_000, 2), (20_000, 2)):
        with TemporaryDirectory() as folder:
            specs = write_programme(Path(folder), Programme.simulate(0, users), metrics)
            without, with_them = _time_run(specs, "--no-interactions"), _time_run(specs)
        rows.append([f"{users:,}", metrics, f"{without:.1f}", f"{with_them:.1f}", f"{with_them / without - 1:+.0%}"])
    table(["Users", "Metrics", "Seconds without", "Seconds with interactions", "Added"], rows)


def index(experiments: int = 300, runs: int = 30) -> None:
    with TemporaryDirectory() as folder:
        out, specs = Path(folder, "out"), write_programme(Path(folder), Programme.simulate(0, 2000, 1), 25)
        subprocess.run(
            [sys.executable, "-m", "liftsift", "run", specs, "--direct", "--out", out], check=True, capture_output=True
        )
        results = read_results(next(out.glob("e00/*")))
        for number in range(1, experiments):
            run = publish(results.model_copy(update={"experiment": f"e{number}"}), out)
            for earlier in range(runs - 1):
                shutil.copytree(run, run.with_name(f"20200101T000000.{earlier:03}Z-0000"), copy_function=os.link)
        update_index(out)
        start = time.perf_counter()
        update_index(out)
        update, opening = time.perf_counter() - start, []
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            for _ in range(5):
                page, start = browser.new_page(), time.perf_counter()
                page.goto((out / "index.html").as_uri())
                page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
                opening.append(time.perf_counter() - start)
                assert page.locator("#experiments .experiment").count() == experiments
        row = [
            experiments,
            runs,
            f"{(out / 'index.html').stat().st_size / 1e6:.1f}",
            f"{median(opening):.2f}",
            f"{update:.2f}",
        ]
    table(["Experiments", "Runs of each", "MB", "Seconds to open", "Seconds to update"], [row])


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (false_interactions, cost, index)}
    for name in sys.argv[1:] or parts:
        parts[name]()
