"""Whether shrunken lifts from half of each Upworthy arm's traffic predict the other half's lifts."""

import logging

import numpy as np
import pandas as pd
from common import DATA, table

import liftsift

SPLITS = 5


def one_split(arms: pd.DataFrame, seed: int) -> list[list[float]]:
    rng = np.random.default_rng(seed)
    n = arms.impressions.to_numpy() // 2
    clicks = rng.hypergeometric(arms.clicks, arms.impressions - arms.clicks, n)
    halves = (
        arms.assign(impressions=n, clicks=clicks),
        arms.assign(impressions=arms.impressions - n, clicks=arms.clicks - clicks),
    )
    first, second = (liftsift.portfolio(data=half).ranking.set_index("arm") for half in halves)
    # The corrected log lift of the other half is nearly unbiased, which a ratio of small counts is not.
    both = first.dropna(subset="log_lift").join(second.log_lift.rename("other").dropna(), how="inner")
    guesses = (0 * both.log_lift, both.log_lift, np.log1p(both.expected_lift))
    shipped = both.selected.astype(bool)
    return [
        [np.mean((guess - both.other) ** 2), guess[shipped].mean(), both.other[shipped].mean()] for guess in guesses
    ]


def main() -> None:
    arms = pd.read_parquet(DATA / "upworthy.parquet").query("not 201325 <= test_week <= 201401")
    arms = arms[["clickability_test_id", "impressions", "clicks"]].reset_index(drop=True)
    # Names in a random order fix the same control in both halves.
    arms["arm"] = [f"v{number}" for number in np.random.default_rng(0).permutation(len(arms))]
    found = np.mean([one_split(arms, seed) for seed in range(SPLITS)], axis=0)
    table(
        ["Predicted by", "Mean squared error", "Shipped arms: predicted lift", "In the other half"],
        (
            [title, f"{error:.3f}", *(f"{np.expm1(each):+.0%}" for each in lifts)]
            for title, (error, *lifts) in zip(("Zero", "Observed lifts", "Shrunken lifts"), found, strict=True)
        ),
    )


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    main()
