"""The stages of a portfolio: gather its tests, validate them, and rank them."""

import logging
from pathlib import Path

from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio.checks import validate_entries
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.tasks.portfolio.from_readouts import from_readouts
from liftsift.tasks.portfolio.from_table import from_table
from liftsift.tasks.portfolio.rank import rank

__all__ = ["gather", "rank", "validate_entries"]

log = logging.getLogger(__name__)


def gather(spec: PortfolioSpec, folder: Path, frame: object = None) -> Entries:
    path = folder / Path(spec.path or "").expanduser()
    if frame is None and spec.path and path.is_dir():
        log.info("Reading the readouts in %s", path)
        return from_readouts(spec, path)
    return from_table(spec, folder, frame)
