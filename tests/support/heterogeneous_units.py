"""A generated unit table whose effect can differ between groups."""

import numpy as np
import pandas as pd


def people(size=6000, seed=0, effect=lambda table: 0.5):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(size),
            "arm": rng.choice(["a", "b", "b"], size),
            "country": rng.choice(["US", "DE", "NA"], size, p=[0.5, 0.3, 0.2]),
            "member": rng.integers(2, size=size),
            "age": rng.integers(18, 80, size),
            "score": rng.normal(size=size),
            "before": rng.normal(size=size),
        }
    )
    noise = table.before + rng.normal(size=size) * (1 + table.member)
    return table.assign(y=5 + 5 * table.member + noise + (table.arm == "b") * effect(table))
