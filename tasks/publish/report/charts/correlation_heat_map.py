"""The correlation matrix as cells to draw."""

from dataclasses import dataclass

from liftsift.results import Results

MOST_LISTED, MOST_DRAWN, MOST_LABELLED = 60, 30, 14


@dataclass(frozen=True)
class Cell:
    row: int
    column: int
    value: float

    @property
    def strength(self) -> float:
        return round(max(abs(self.value), 0.03), 2)

    @property
    def label(self) -> str:
        return f"{self.value:.1f}".replace("0.", ".").replace("-", "−")


@dataclass(frozen=True)
class HeatMap:
    """`numbers` are the comparisons that are drawn, counted from 1, among those that are `listed`."""

    listed: list[int]
    numbers: list[int]
    cells: list[Cell]

    @property
    def size(self) -> int:
        return len(self.numbers)

    @property
    def labelled(self) -> bool:
        return self.size <= MOST_LABELLED


def heat_map(results: Results) -> HeatMap:
    largest = sorted(range(len(results.family)), key=lambda index: -abs(results.family[index].z))
    drawn, matrix = sorted(largest[:MOST_DRAWN]), results.testing.correlation
    values = ((row, column, matrix[i][j]) for row, i in enumerate(drawn) for column, j in enumerate(drawn))
    cells = [Cell(row, column, value) for row, column, value in values if value is not None]
    return HeatMap([index + 1 for index in sorted(largest[:MOST_LISTED])], [index + 1 for index in drawn], cells)
