"""Tables of many tests' arms."""

import numpy as np
import pandas as pd


def arm_table(tests=80, seed=0, arms=("control", "new")):
    """Every third test's other arms convert 40% better."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame([(f"{test:03}", arm) for test in range(tests) for arm in arms], columns=["test", "arm"])
    wins = (rows.test.astype(int) % 3 == 0) & (rows.arm != arms[0])
    return rows.assign(visitors=4000, conversions=rng.binomial(4000, np.where(wins, 0.14, 0.1)))
