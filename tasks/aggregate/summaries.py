"""What moments do not tell about a metric's values: extremes, ties and caps."""

from dataclasses import dataclass

from liftsift.engine import Engine, sql
from liftsift.stats.estimation.shapes import Shape
from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.shapes import shapes_of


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


def summarise(engine: Engine, outcomes: Outcomes, known: dict[str, Shape]) -> dict[str, Summary]:
    dataset = outcomes.dataset
    rest = {name: f"y{position(dataset, name)}" for name in dataset.spec.metrics if name not in known}
    shapes = known | shapes_of(engine, "final", rest)
    over = {
        name: sql(f"count(CASE WHEN raw{position(dataset, name)} > $cap THEN 1 END)", cap=cap)
        for name, cap in outcomes.caps.items()
    }
    capped = engine.measure("final", over)

    def summary(name: str, shape: Shape) -> Summary:
        lowest, highest = (shape.lowest, shape.highest) if shape.count else (None, None)
        cap = outcomes.caps.get(name)
        return Summary(shape.count, shape.zeros, shape.ones, lowest, highest, shape.skewness, cap, capped.get(name))

    return {name: summary(name, shapes[name]) for name in dataset.spec.metrics}
