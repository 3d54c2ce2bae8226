"""liftsift turns the raw logs of A/B tests into readouts a team can act on.

Start with `analyze`, which analyses one experiment. `power` and `aa` help to plan one, and `portfolio` ranks many
finished ones. `interactions` tests experiments that share units. `read_readout` and `read_portfolio` open results that
were published earlier.
"""

from typing import TYPE_CHECKING

from liftsift.errors import InputError, LiftsiftError
from liftsift.version import VERSION as __version__  # noqa: N811

if TYPE_CHECKING:
    from liftsift.api import (
        Planning,
        Portfolio,
        Readout,
        aa,
        analyze,
        interactions,
        portfolio,
        power,
        read_portfolio,
        read_readout,
    )

__all__ = [
    "InputError",
    "LiftsiftError",
    "Planning",
    "Portfolio",
    "Readout",
    "__version__",
    "aa",
    "analyze",
    "interactions",
    "portfolio",
    "power",
    "read_portfolio",
    "read_readout",
]


def __getattr__(name: str) -> object:
    """Import the API on first use, so that `liftsift --help` does not wait for DuckDB, pandas and SciPy."""
    if name not in __all__:
        raise AttributeError(f"module 'liftsift' has no attribute {name!r}")
    from liftsift import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
