"""The settings of the search for who was affected."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from liftsift.spec.parsing.field_types import Section, Share, Texts


class Heterogeneity(Section):
    """How `segments` and `factors` are tested."""

    alpha: Share | None = Field(None, gt=0, le=0.5)
    """The false discovery rate among one metric's subgroups in one variant, and among its factors. Default: `fdr`'s."""
    scale: Literal["absolute", "relative"] = "absolute"
    """Whether a subgroup's effect or its lift is compared with the overall one."""
    subgroup_test: Literal["robust", "knockoff", "printed"] = "robust"
    """`knockoff` filters each segment's levels. `printed` is the paper's form, which fails where baselines differ."""
    factor_test: Literal["auto", "wald", "knockoff", "printed"] = "wald"
    """Wald tests with BH, or the knockoff filter. `auto` takes the filter beyond 5 / alpha factors."""
    features: Literal["raw", "quintiles"] = "raw"
    """Whether a numeric factor enters as it is, or as indicators of its positive quintiles."""
    categories: Texts = Field(default_factory=list)
    """Segments and factors whose numbers are codes, such as a store's, and not amounts."""


SAMPLED_UNITS = 1_000_000


class Forest(Section):
    """Bayesian forests over the spec's `factors`."""

    trees: int = Field(100, ge=10, le=2000)
    """The number of posterior draws."""
    depth: int = Field(6, ge=1, le=12)
    """The depth of each variant's trees, which predict units' effects."""
    tree_depth: int = Field(3, ge=1, le=5)
    """The depth of the tree that the report shows."""
    prune: bool = False
    """Whether that tree loses the splits that do not predict in cross-validation."""
    min_leaf: int | None = Field(None, ge=2)
    """About the fewest units in a leaf. The default is 1% of the units, and at least 50."""
    max_units: int | None = Field(None, ge=1000)
    """Beyond this many units, a random sample is used. The default is a million, or fewer with over 50 features."""
    export: bool = False
    """Whether to publish each unit's posterior effect as unit_effects.parquet."""


def _switched(value: object) -> object:
    try:
        return {} if TypeAdapter(bool).validate_python(value) else None
    except ValidationError:
        return value


ForestSetting = Annotated[Forest | None, BeforeValidator(_switched, json_schema_input_type=Forest | bool | None)]
