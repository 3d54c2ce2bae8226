"""The Python API for a folder of experiments."""

import os
from datetime import UTC, date, datetime
from pathlib import Path

import pandas as pd

from liftsift.flows.interaction_stages import search_folder
from liftsift.results.interactions import Interaction
from liftsift.tasks.publish.store.export_tables import rows_to_table, to_frame


def interactions(
    folder: str | os.PathLike[str], *, as_of: str | date | datetime | None = None, memory_limit: str | None = None
) -> pd.DataFrame:
    """Test every pair of a folder's experiments that share units for an interaction, without publishing anything.

    Args:
        folder: A folder of specs.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        memory_limit: Spill to disk beyond about this much memory, such as "2GB".

    Returns:
        One row per unordered pair of experiments, primary metric of either, and pair of treatments. `effect` is the
        difference in differences of the four cells, and `significant` is after one Benjamini-Hochberg correction over
        all rows. docs/programme.md lists the columns.

    Raises:
        InputError: The folder, one of its specs, or a spec's data cannot be used.
        LiftsiftError: A source cannot be read for now, such as a locked file, or the temporary folder is full.

    Example:
        >>> from pathlib import Path
        >>> import numpy as np
        >>> import pandas as pd
        >>> import liftsift
        >>> rng = np.random.default_rng(0)
        >>> users = pd.DataFrame({name: rng.choice(["old", "new"], 2000) for name in ("banner", "search")})
        >>> users["minutes"] = rng.normal(10, 1, 2000) + 2 * ((users.banner == "new") & (users.search == "new"))
        >>> users.to_csv("users.csv", index_label="id")
        >>> Path("specs").mkdir()
        >>> for name in ("banner", "search"):
        ...     _ = Path(f"specs/{name}.yaml").write_text(
        ...         f"units: {{path: ../users.csv, id: id, variant: {name}}}\\n"
        ...         "control: old\\n"
        ...         "metrics: {minutes: {column: minutes}}"
        ...     )
        >>> liftsift.interactions("specs")[["experiment", "other", "effect", "significant"]].round()
          experiment   other  effect  significant
        0     banner  search     2.0         True
    """
    rows = search_folder(Path(folder).expanduser(), as_of or datetime.now(UTC), memory_limit)
    return to_frame(rows_to_table(Interaction, rows))
