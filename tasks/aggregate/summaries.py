"""What moments do not tell about a metric's values: extremes, ties and caps."""

from dataclasses import dataclass

from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.engine import Engine, Sql, sql


@dataclass(frozen=True)
class Summary:
    """Over all arms together, so that nothing decided from it can favour one. A ratio's is of its numerator."""

    units: int
    zeros: int
    ones: int
    lowest: float | None
    highest: float | None
    skewness: float | None
    cap: float | None
    capped_units: int | None

    @property
    def is_proportion(self) -> bool:
        return self.units > 0 and self.zeros + self.ones == self.units

    @property
    def unusual_share(self) -> float:
        """The share of units that differ from the usual value, taking that to be 0 or 1."""
        return 1 - max(self.zeros, self.ones) / self.units if self.units else 0.0


def summarise(engine: Engine, outcomes: Outcomes) -> dict[str, Summary]:
    dataset = outcomes.dataset
    measures: dict[str, Sql] = {}
    for index, name in enumerate(dataset.spec.metrics):
        value = f"y{index}"
        measures |= {
            f"units{index}": f"count({value})",
            f"zeros{index}": f"count(*) FILTER (WHERE {value} = 0)",
            f"ones{index}": f"count(*) FILTER (WHERE {value} = 1)",
            f"mean{index}": f"avg({value})",
            f"spread{index}": f"stddev_pop({value})",
            f"lowest{index}": f"min({value})",
            f"highest{index}": f"max({value})",
        }
        if name in outcomes.caps:
            measures[f"capped{index}"] = sql(f"count(*) FILTER (WHERE raw{index} > $cap)", cap=outcomes.caps[name])
    found = engine.measure("final", measures)

    # Standardised first, because the engine's skewness subtracts raw powers.
    standardised = {
        name: sql(f"avg(power((y{index} - $mean) / $spread, 3))", mean=found[f"mean{index}"], spread=spread)
        for index, name in enumerate(dataset.spec.metrics)
        if (spread := found[f"spread{index}"])
    }
    skewness = engine.measure("final", standardised)

    def summary(name: str, index: int) -> Summary:
        facts = {key: found[f"{key}{index}"] for key in ("units", "zeros", "ones", "lowest", "highest")}
        facts["skewness"] = skewness.get(name)
        return Summary(**facts, cap=outcomes.caps.get(name), capped_units=found.get(f"capped{index}"))

    return {name: summary(name, position(dataset, name)) for name in dataset.spec.metrics}
