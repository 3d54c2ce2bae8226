"""The spec of a portfolio: many tests, of which some are to be shipped."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from liftsift.errors import InputError
from liftsift.spec.loading import SpecSource
from liftsift.spec.metrics import Better
from liftsift.spec.parsing.error_messages import reword
from liftsift.spec.parsing.field_types import Section, Share, Text
from liftsift.spec.parsing.yaml_document import Document, read_document, refusal
from liftsift.spec.sources.location import Location


class Columns(Section):
    """What each column of a table of arms holds. One that is not named here is found by its name."""

    test: Text | None = None
    arm: Text | None = None
    label: Text | None = None
    n: Text | None = None
    conversions: Text | None = None
    mean: Text | None = None
    variance: Text | None = None
    share: Text | None = None
    control_n: Text | None = None
    control_conversions: Text | None = None
    control_mean: Text | None = None
    control_variance: Text | None = None
    control_share: Text | None = None
    profit: Text | None = None
    cost: Text | None = None
    metric: Text | None = None
    checkpoint: Text | None = None
    period: Text | None = None


class PortfolioSpec(Location):
    """`path` is a table of arms, or an output folder of readouts."""

    name: Text = "portfolio"
    columns: Columns = Field(default_factory=Columns)
    control: Text | None = None
    metric: Text | None = None
    better: Better | None = None
    alpha: Share = Field(0.05, gt=0, le=0.5)
    equal_split: bool = True
    prior_scale: Literal["auto", "standardised"] = "auto"
    seed: int = Field(0, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _has_one_outcome(self) -> Self:
        if self.columns.conversions and (self.columns.mean or self.columns.variance):
            raise ValueError("name either `conversions`, or `mean` and `variance`.")
        return self


def load_portfolio(source: SpecSource, settings: Mapping[str, Any] | None = None) -> tuple[PortfolioSpec, Path]:
    """From a spec, a table or a folder: the spec, with `settings` over its own, and where its paths start."""
    if isinstance(source, Mapping):
        document, folder = Document("spec", dict(source)), Path()
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"A portfolio is a path or a mapping, not a {type(source).__name__}. Pass a table as `data`.")
    elif (path := Path(source).expanduser()).suffix.lower() in (".yaml", ".yml"):
        document, folder = read_document(path), path.parent
        document.content.setdefault("name", path.stem)
    else:
        name = {} if path.is_dir() else {"name": path.name.split(".")[0].strip("*?") or "portfolio"}
        document, folder = Document("options", {"path": os.fspath(source), **name}), Path()
    content = {**document.content, **(settings or {})}
    if isinstance(own := document.content.get("columns"), Mapping):
        content["columns"] = {**own, **content["columns"]}
    try:
        return PortfolioSpec.model_validate(content), folder
    except ValidationError as error:
        raise refusal(reword(error, PortfolioSpec), [document]) from None
