"""The stages of a portfolio: load its tests, validate them, and rank them."""

import logging
from pathlib import Path

from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio.checks import validate_comparisons
from liftsift.tasks.portfolio.comparisons import Comparisons
from liftsift.tasks.portfolio.from_readouts import from_readouts
from liftsift.tasks.portfolio.from_table import from_table
from liftsift.tasks.portfolio.rank import rank

__all__ = ["load_comparisons", "rank", "validate_comparisons"]

log = logging.getLogger(__name__)


def load_comparisons(spec: PortfolioSpec, folder: Path, frame: object = None) -> Comparisons:
    """Read the tests from a folder of readouts, or from a table of arms in a file or in `frame`."""
    path = folder / Path(spec.path or "").expanduser()
    if frame is None and spec.path and path.is_dir():
        log.info("Reading the readouts in %s", path)
        return from_readouts(spec, path)
    return from_table(spec, folder, frame)
