"""Factors as numeric features, for regressions and trees."""

from sqlglot import exp

from liftsift.engine import Engine, Sql, sql
from liftsift.formatting import exact, listing
from liftsift.results.stored_forests import Term
from liftsift.stats.bayes.posteriors import QUINTILES, positive_quintile_edges
from liftsift.tasks.explore.segment_levels import among, common_values, written
from liftsift.tasks.ingest import Dataset, Table

PER_ONE = "per +1"


def is_category(dataset: Dataset, factor: str) -> bool:
    return factor in dataset.units.categories or factor in dataset.spec.heterogeneity.categories


def terms_of(engine: Engine, dataset: Dataset, *, quintiles: bool = False) -> list[Term]:
    """The terms of every factor, in the spec's order."""
    factors, table = dataset.spec.factors, dataset.units
    measures: dict[str, Sql] = {
        f"{column} {key}": template.format(column)
        for column in (table.numbers[factor] for factor in factors if not is_category(dataset, factor))
        for key, template in (("gaps", "count(*) > count({})"), ("lowest", "min({})"), ("mean", "favg({})"))
    }
    found, terms = engine.measure("cohort", measures), []
    for factor in factors:
        if is_category(dataset, factor):
            terms += _of_category(engine, dataset, factor)
            continue
        column = table.numbers[factor]
        gaps, lowest, mean = (found[f"{column} {key}"] or 0 for key in ("gaps", "lowest", "mean"))
        if quintiles:
            terms += [Term(factor=factor, kind="at_least", value=edge) for edge in _edges(engine, column, lowest)]
        else:
            terms.append(Term(factor=factor, kind="number", value=mean, origin=lowest))
        terms += [Term(factor=factor, kind="missing")] * bool(gaps)
    return terms


def _of_category(engine: Engine, dataset: Dataset, factor: str) -> list[Term]:
    common = common_values(engine, dataset, dataset.units.labels[factor])
    terms = [Term(factor=factor, kind="level", levels=(value,)) for value in common.kept]
    terms += [Term(factor=factor, kind="other", levels=tuple(common.kept))] * bool(common.pooled)
    terms += [Term(factor=factor, kind="level")] * common.gaps
    return [term.model_copy(update={"reference": index == 0}) for index, term in enumerate(terms)]


def _edges(engine: Engine, column: str, lowest: float) -> list[float]:
    """A factor that can be negative has no natural zero, so its quintiles are those of all its values."""
    above = sql(f"SELECT {column} FROM cohort WHERE {column} > $floor", floor=float(min(lowest, 0)))
    if not (found := engine.quantiles(above, [0, *QUINTILES])):
        return []
    least, *quintiles = found
    edges = positive_quintile_edges(least, quintiles) if lowest >= 0 else sorted({*quintiles})
    return [edge for edge in edges if edge > lowest]


def value_of(term: Term, table: Table) -> exp.Expr:
    if term.is_text:
        label = table.labels[term.factor]
        listed = among(label, list(term.levels))
        if term.kind == "other":
            return sql(f"({label} IS NOT NULL AND NOT $listed)::DOUBLE", listed=listed)
        return sql("$listed::DOUBLE", listed=listed if term.levels else sql(f"{label} IS NULL"))
    templates = {
        "number": "coalesce($x, $value) - $origin",
        "at_least": "coalesce($x >= $value, FALSE)::DOUBLE",
        "missing": "($x IS NULL)::DOUBLE",
    }
    return sql(templates[term.kind], x=sql(table.numbers[term.factor]), value=term.value, origin=term.origin)


def feature_of(term: Term, table: Table) -> exp.Expr:
    """A term in single precision, as trees take it."""
    return sql("greatest(least($x, 1e38), -1e38)::REAL", x=value_of(term, table))


def described(term: Term) -> str:
    if term.kind == "number":
        return PER_ONE
    if term.kind == "at_least":
        return f"at least {written({term.value})[term.value]}"
    return "a rare value" if term.kind == "other" else listing(term.levels) or "missing"


def rules(term: Term, below: float, above: float, binary: bool) -> tuple[str, str]:
    """The two sides of a split that falls between two values of a term."""
    if term.kind != "number":
        return f"{term.factor} is not {described(term)}", f"{term.factor} is {described(term)}"
    below, above = below + term.origin, above + term.origin
    if binary:
        return f"{term.factor} is {exact(round(below, 6))}", f"{term.factor} is {exact(round(above, 6))}"
    # Features are held in single precision.
    edge = term.origin + float(f"{below - term.origin:.6g}")
    edge = round(edge, 2) if abs(edge - round(edge, 2)) < 1e-6 * abs(above - below) else edge
    return f"{term.factor} ≤ {written({edge})[edge]}", f"{term.factor} > {written({edge})[edge]}"
