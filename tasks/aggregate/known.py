"""What the census of a large unit table has already found, so that its rows need not be read again."""

from sqlglot import exp

from liftsift.spec import UNITS
from liftsift.stats.estimation.shapes import Shape
from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.aggregate.stream import Summarised
from liftsift.tasks.ingest import Dataset


def known_shapes(dataset: Dataset) -> dict[str, Shape]:
    columns = {name: str(dataset.spec.metrics[name].column) for name in _plain_metrics(dataset)}
    return {name: shape for name, column in columns.items() if (shape := dataset.known_shape(column))}


def known_moments(dataset: Dataset, layouts: list[Layout]) -> list[Summarised] | None:
    """None unless every column of every layout is a whole column of the table, over all units."""
    arms, census = dataset.cohort.census, dataset.units.census
    if not (arms and census):
        return None
    names = census.whole | {f"y{position(dataset, name)}": j for name, j in _plain_metrics(dataset).items()}
    places: dict[exp.Expr, int] = {exp.column(name): place for name, place in names.items()}
    if any(list(each.populations) != [exp.true()] or not each.values.keys() <= places.keys() for each in layouts):
        return None
    return [
        Summarised(each, [arm.moments.of_columns([places[v] for v in each.values]) for arm in arms]) for each in layouts
    ]


def _plain_metrics(dataset: Dataset) -> dict[str, int]:
    table = dataset.units
    if not (dataset.cohort.census and table.census):
        return {}
    return {
        name: table.census.whole[table.numbers[str(metric.column)]]
        for name, metric in dataset.spec.metrics_on(UNITS).items()
        if table.is_whole(str(metric.column)) and not metric.where and metric.cap is None
    }
