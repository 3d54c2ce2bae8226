"""Works out which columns and filters a spec needs from one source."""

from dataclasses import dataclass, field

from liftsift.spec import UNITS, Source, Spec, UnitSource
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.timeline import LATEST


@dataclass
class RequiredColumns:
    """The columns and filters that a spec needs from one source.

    `columns` maps every column to the first spec key that names it. `numbers` pairs a column with its metric's filter,
    and `measured` has those that metrics read.

    With `keeps_row_numbers`, the source keeps each row's `file` and its number there, `place`, and has no metrics.
    Expectations need `all_rows`, whatever their time, and some need `all_columns`.
    """

    source: Source
    keys: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    numbers: list[tuple[str, str | None]] = field(default_factory=list)
    measured: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    filters: list[str] = field(default_factory=list)
    other_id: str | None = None
    carried: list[str] = field(default_factory=list)
    """The columns to join to another source, which stay as stored unless they are read as numbers."""
    keeps_row_numbers: bool = False
    all_rows: bool = False
    all_columns: bool = False
    optional: list[str] = field(default_factory=list)
    """Columns to open but not to stage, whose absence fails an expectation and nothing else."""
    counts: list[str] = field(default_factory=list)
    """The columns that must hold whole numbers."""
    as_of: int = LATEST
    """The time of the latest versions of rows that count."""
    is_diagnosed: bool = False
    """Whether to look for faults in its other columns."""

    @property
    def values(self) -> list[str]:
        """The columns that may be read as numbers."""
        also = {*(name for name, _ in self.numbers), *self.covariates}
        source = self.source
        labels = {*self.keys.values(), self.other_id, source.updated_at, *(source.unique or ())}
        labels.add(getattr(source, "experiment_column", None))
        return [name for name in self.columns if name in also or name not in labels]

    def note(self, key: str, *columns: str) -> None:
        for column in columns:
            self.columns.setdefault(column, key)

    def read(self, key: str, column: str, *, as_number: bool, where: str | None = None) -> None:
        self.note(key, column)
        if as_number:
            self.numbers.append((column, where))
        else:
            self.labels.append(column)


def find_source_columns(source: Source, prefix: str) -> RequiredColumns:
    """Return the columns that a source's own keys name."""
    needs = RequiredColumns(source, other_id=source.other_id)
    for key in ("id", "variant", "cluster", "time") if isinstance(source, UnitSource) else ("id", "time"):
        if column := getattr(source, key):
            needs.keys[key] = column
            needs.note(f"{prefix}.{key}", column)
    needs.note(prefix, *filter(None, [source.other_id]))
    needs.note(f"{prefix}.experiment_column", *filter(None, [getattr(source, "experiment_column", None)]))
    for key in ("where", "without"):
        if condition := getattr(source, key, None):
            needs.note(f"{prefix}.{key}", *where_columns(condition))
    needs.note(f"{prefix}.unique", *source.unique or ())
    needs.note(f"{prefix}.updated_at", *filter(None, [source.updated_at]))
    needs.note(f"{prefix}.null_values", *source.null_values if isinstance(source.null_values, dict) else ())
    return needs


def find_required_columns(spec: Spec, name: str) -> RequiredColumns:
    needs = find_source_columns(spec.sources[name], name if name == spec.main_source else f"events.{name}")
    needs.all_rows, needs.is_diagnosed = any(name in check.sources for check in spec.expectations), True
    for metric_name, metric in spec.metrics_on(name).items():
        if metric.column:
            needs.read(f"metrics.{metric_name}", metric.column, as_number=metric.reads_numbers, where=metric.where)
        if metric.column and metric.reads_numbers and metric.column not in needs.measured:
            needs.measured.append(metric.column)
        if metric.where:
            needs.note(f"metrics.{metric_name}.where", *where_columns(metric.where))
            needs.filters.append(metric.where)
        if metric.by:
            needs.read(f"metrics.{metric_name}.by", metric.by, as_number=False)
    for key, step in spec.steps_on(name).items():
        if step.where:
            needs.note(f"{key}.where", *where_columns(step.where))
            needs.filters.append(step.where)
    for expectation in spec.expectations:
        if expectation.source == name:
            needs.note(expectation.type, *expectation.columns)
            needs.optional += expectation.named
            needs.all_columns |= expectation.reads_every_column
    if name == UNITS:
        for metric_name, metric in spec.metrics.items():
            needs.note(f"metrics.{metric_name}.covariates", *metric.covariates)
            needs.covariates += [column for column in metric.covariates if column not in needs.covariates]
            for column in metric.stratify:
                needs.read(f"metrics.{metric_name}.stratify", column, as_number=False)
            if metric.variance:
                needs.read(f"metrics.{metric_name}.variance", metric.variance, as_number=True)
        for column in spec.units.strata_columns:
            needs.read("units.strata", column, as_number=False)
        for column in spec.segments:
            needs.read("`segments`", column, as_number=False)
        for column in spec.factors:
            needs.note("`factors`", column)
            (needs.labels if column in spec.heterogeneity.categories else needs.covariates).append(column)
    return needs
