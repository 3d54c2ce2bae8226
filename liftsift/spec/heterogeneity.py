"""The spec's settings for heterogeneous treatment effects: tests of segments and factors, and Bayesian forests."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from liftsift.spec.parsing.field_types import Proportion, Section, Texts


class Heterogeneity(Section):
    """How to test whether the effect differs across `segments` and `factors`."""

    alpha: Proportion | None = Field(None, gt=0, le=0.5)
    """The false discovery rate among the subgroups, and among the factors. The default is `fdr.alpha`."""
    family: Literal["readout", "comparison"] = "readout"
    """Whether that rate holds over the whole readout, or only within each metric and variant."""
    scale: Literal["absolute", "relative"] = "absolute"
    """Whether to compare a subgroup's absolute effect or its relative lift with the overall one."""
    subgroup_test: Literal["robust", "knockoff", "printed"] = "robust"
    """The test for subgroups. `knockoff` applies the knockoff filter to each segment's values. `printed` is the test
    exactly as its paper states it, which fails where subgroups have different baselines.
    """
    factor_test: Literal["auto", "wald", "knockoff", "printed"] = "wald"
    """The test for factors: Wald tests with the Benjamini-Hochberg correction, or the knockoff filter. `auto` uses the
    filter if there are more than 5 / alpha factors.
    """
    features: Literal["raw", "quintiles"] = "raw"
    """Whether a numeric factor is used as it is, or as indicators for the quintiles of its positive values."""
    categories: Texts = Field(default_factory=list)
    """Segments and factors whose numbers are codes, such as store ids, and not amounts."""


SAMPLED_UNITS = 1_000_000
"""The default limit on the number of units that a forest is fitted to."""


class Forest(Section):
    """Settings of the Bayesian forests that model how the effect depends on the spec's `factors`."""

    trees: int = Field(100, ge=10, le=2000)
    """The number of trees, each of which is one posterior draw."""
    depth: int = Field(6, ge=1, le=12)
    """The depth of the trees that are fitted to each variant to predict units' effects."""
    tree_depth: int = Field(3, ge=1, le=5)
    """The depth of the summary tree that the report shows."""
    prune: bool = False
    """Whether to remove the summary tree's splits that do not predict well in cross-validation."""
    min_leaf: int | None = Field(None, ge=2)
    """The approximate minimum number of units in a leaf. The default is 1% of the units, and at least 50."""
    max_units: int | None = Field(None, ge=1000)
    """With more units than this, a random sample is used. The default is a million, or fewer with over 50 features."""
    export: bool = False
    """Whether to write each unit's posterior effect to unit_effects.parquet."""


def _expand_boolean(value: object) -> object:
    """Turn `forest: true` into the default settings and `forest: false` into None. Return other values unchanged."""
    try:
        return {} if TypeAdapter(bool).validate_python(value) else None
    except ValidationError:
        return value


ForestSetting = Annotated[Forest | None, BeforeValidator(_expand_boolean, json_schema_input_type=Forest | bool | None)]
