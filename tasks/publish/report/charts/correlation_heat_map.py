"""The heat map of the correlations between the comparisons' z-scores."""

from dataclasses import dataclass

from liftsift.results import Results

# Limits on the number of comparisons. Those with the largest z-scores are kept.
MAX_LISTED = 60
MAX_DRAWN = 30
MAX_LABELLED = 14


@dataclass(frozen=True)
class Cell:
    row: int
    column: int
    correlation: float

    @property
    def opacity(self) -> float:
        return round(max(abs(self.correlation), 0.03), 2)

    @property
    def label(self) -> str:
        return f"{self.correlation:z.1f}".replace("0.", ".").replace("-", "−")


@dataclass(frozen=True)
class HeatMap:
    """`listed` are the comparisons in the table beside the map, and `drawn` those in the map, numbered from 1."""

    listed: list[int]
    drawn: list[int]
    cells: list[Cell]

    @property
    def size(self) -> int:
        return len(self.drawn)

    @property
    def has_labels(self) -> bool:
        return self.size <= MAX_LABELLED


def heat_map(results: Results) -> HeatMap:
    largest_first = sorted(range(len(results.family)), key=lambda index: -abs(results.family[index].z))
    listed, drawn = sorted(largest_first[:MAX_LISTED]), sorted(largest_first[:MAX_DRAWN])
    cells = []
    for row, i in enumerate(drawn):
        for column, j in enumerate(drawn):
            correlation = results.testing.correlation[i][j]
            if correlation is not None:
                cells.append(Cell(row, column, correlation))
    return HeatMap([index + 1 for index in listed], [index + 1 for index in drawn], cells)
