"""The spec of a portfolio analysis, which looks at many experiments together to choose which variants to ship."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from liftsift.errors import InputError
from liftsift.spec.loading import SpecSource
from liftsift.spec.metrics import Better
from liftsift.spec.parsing.error_messages import describe_validation_error
from liftsift.spec.parsing.field_types import DateOrTime, Proportion, Section, Text, Texts
from liftsift.spec.parsing.yaml_document import Document, build_spec_error, read_document
from liftsift.spec.sources.location import Location


class Columns(Section):
    """The names of the columns in a table with one row per variant. Any that is not set is detected from its name."""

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
    """A portfolio's data and settings. `path` is a table with one row per variant, or an output folder of readouts."""

    name: Text = "portfolio"
    columns: Columns = Field(default_factory=Columns)
    control: Text | None = None
    metric: Text | None = None
    better: Better | None = None
    alpha: Proportion = Field(0.05, gt=0, le=0.5)
    equal_split: bool = True
    prior_scale: Literal["auto", "standardised"] = "auto"
    seed: int = Field(0, ge=0, lt=2**63)
    since: DateOrTime | None = None
    """For a folder of readouts: use only the experiments that ended on this day or later."""
    until: DateOrTime | None = None
    """For a folder of readouts: use only the experiments that ended on this day or earlier."""
    tags: Texts | None = None
    """For a folder of readouts: use only the experiments that have any of these tags."""

    @model_validator(mode="after")
    def _check_outcome_columns(self) -> Self:
        """Check that the outcome is given either as conversions or as a mean and variance."""
        if self.columns.conversions and (self.columns.mean or self.columns.variance):
            raise ValueError(
                "name either the `conversions` column, or the `mean` and `variance` columns, but not both."
            )
        return self


def load_portfolio(source: SpecSource, settings: Mapping[str, Any] | None = None) -> tuple[PortfolioSpec, Path]:
    """Return a validated portfolio spec and the folder that its paths are relative to, or raise InputError.

    `source` is a mapping, a YAML file, or the path of the data itself. `settings` override the spec's own keys.
    """
    if isinstance(source, Mapping):
        document, folder = Document("spec", dict(source)), Path()
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A portfolio must be a path or a mapping, not a {type(source).__name__}. Pass a table as `data`."
        )
    elif (path := Path(source).expanduser()).suffix.lower() in (".yaml", ".yml"):
        document, folder = read_document(path), path.parent
        document.content.setdefault("name", path.stem)
    else:
        defaults = {} if path.is_dir() else {"name": path.name.split(".")[0].strip("*?") or "portfolio"}
        document, folder = Document("options", {"path": os.fspath(source), **defaults}), Path()
    content = {**document.content, **(settings or {})}
    if isinstance(spec_columns := document.content.get("columns"), Mapping):
        content["columns"] = {**spec_columns, **content["columns"]}
    try:
        return PortfolioSpec.model_validate(content), folder
    except ValidationError as error:
        raise build_spec_error(describe_validation_error(error, PortfolioSpec), [document]) from None
