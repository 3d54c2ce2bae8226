"""The public Python API. Import these names from `liftsift` itself."""

from liftsift.api.aa_and_power import Planning, aa, power
from liftsift.api.portfolios import Portfolio, portfolio, read_portfolio
from liftsift.api.programme import interactions
from liftsift.api.readouts import Readout, analyze, read_readout

__all__ = [
    "Planning",
    "Portfolio",
    "Readout",
    "aa",
    "analyze",
    "interactions",
    "portfolio",
    "power",
    "read_portfolio",
    "read_readout",
]
