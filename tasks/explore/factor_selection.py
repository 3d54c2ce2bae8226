"""HTE-Knockoff, or Wald tests: the factors that drive differences in effect. A family is one metric in one variant."""

import logging
from collections.abc import Iterator
from itertools import compress

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, quoted
from liftsift.results import Check, doubting
from liftsift.results.heterogeneity import Factor, Slope
from liftsift.results.stored_forests import Term
from liftsift.stats.estimation.treatment_effects import NotEstimableError
from liftsift.stats.heterogeneity.factors import Method, method_for, printed_slopes, robust_slopes, select_factors
from liftsift.stats.heterogeneity.subgroups import FEWEST_INFORMATIVE
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.explore.balance_warnings import unbalanced
from liftsift.tasks.explore.factor_encoding import described, terms_of
from liftsift.tasks.explore.factor_regressions import Regressions, regress
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)

# Below these, a sandwich covariance is too noisy for the tests to hold their level.
INFORMATIVE_PER_TERM, CLUSTERS_PER_TERM = 5, 10


def find_factors(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> tuple[list[Factor], list[Slope], Check]:
    spec = dataset.spec
    log.info("Testing %s", counted(len(spec.factors), "factor"))
    every_term = terms_of(engine, dataset, quintiles=spec.heterogeneity.features == "quintiles")
    terms = [term for term in every_term if not term.reference]
    fitted = {(each.metric, each.arm): each for each in regress(engine, dataset, aggregates, terms)}
    rows, slopes, doubts = [], list[Slope](), []
    for name in spec.metrics:
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            names, found = {"metric": name, "variant": variant}, fitted.get((name, arm))
            try:
                if found is None:
                    kind = "ratio" if spec.metrics[name].ratio else "quantile"
                    raise NotEstimableError(f"A {kind} has no value for each unit, so it has no factors.")
                unused = _unused(spec.factors, terms, found)
                fields = _selected(dataset, aggregates, terms, found) | {k: {"reason": v} for k, v in unused.items()}
                slopes += _slopes(names, every_term, found)
                doubts += [f"{quoted(factor)} is not tested. {reason}" for factor, reason in unused.items()]
            except NotEstimableError as error:
                fields = {factor: {"reason": str(error)} for factor in spec.factors}
            rows += [Factor.model_validate({**names, "factor": each, **fields[each]}) for each in spec.factors]
    widest = max(fitted.values(), key=lambda each: each.arms[0].count(each.outcome), default=None)
    if widest:
        owners = np.array([term.factor for term in terms], dtype=object)
        doubts += unbalanced(
            {each: (widest.summarised, widest.columns[owners == each].tolist()) for each in spec.factors}
        )
    return rows, slopes, doubting("factors", doubts, "Every factor varies, and is balanced between the variants.")


def _unused(factors: list[str], terms: list[Term], found: Regressions) -> dict[str, str]:
    """The factors that have no term in the regression, and why."""
    tested = [term.factor for term in compress(terms, found.kept)]
    pair, reasons = (found.arms[0], found.arms[found.arm]), {}
    for factor in (each for each in factors if each not in tested):
        columns = found.columns[[term.factor == factor for term in terms]]
        varying = [column for column in columns if all(arm.products[column, column] > 0 for arm in pair)]
        if not varying:
            reasons[factor] = "It does not vary within both variants, or its values are all too rare."
            continue
        fit = found.fits[0].projection
        shared = fit.bread @ pair[0].products[found.fits[0].columns, varying[0]]
        sizes = np.abs(shared) * np.sqrt(pair[0].products.diagonal()[found.fits[0].columns])
        twins = dict.fromkeys(each for each, size in zip(tested, sizes, strict=True) if size > 1e-3 * sizes.max())
        reasons[factor] = f"It is collinear with {listing(map(quoted, twins))}, whose result stands for it too."
    return reasons


def _selected(
    dataset: Dataset, aggregates: Aggregates, terms: list[Term], found: Regressions
) -> dict[str, dict[str, object]]:
    spec, pair = dataset.spec, (found.arms[0], found.arms[found.arm])
    if not all(arm.count(found.outcome) for arm in pair):
        raise NotEstimableError("One of the two variants has no units with a value.")
    owners = [term.factor for term in compress(terms, found.kept)]
    if not owners:
        return {}
    informative = min(arm.count(found.outcome) for arm in pair) * aggregates.summaries[found.metric].unusual_share
    clusters = min(arm.clusters(found.outcome) for arm in pair)
    needed = max(INFORMATIVE_PER_TERM * len(owners), FEWEST_INFORMATIVE)
    if informative < needed or clusters < CLUSTERS_PER_TERM * len(owners):
        raise NotEstimableError(
            f"There are too few units, clusters or non-zero values for {counted(len(owners), 'term')}."
        )
    factors, asked, alpha = list(dict.fromkeys(owners)), spec.heterogeneity.factor_test, spec.heterogeneity_alpha
    method: Method = method_for(len(factors), alpha) if asked == "auto" else "wald" if asked == "wald" else "knockoff"
    if asked == "printed":
        slopes = printed_slopes(*pair, found.raw, found.columns[found.kept])
    else:
        skewness = aggregates.summaries[found.metric].skewness or 0
        slopes = robust_slopes([fit.projection for fit in found.fits], [fit.meat for fit in found.fits], skewness)
    factor_of = np.array([factors.index(owner) for owner in owners])
    chosen = select_factors(slopes, factor_of, method, alpha=alpha, seed=spec.seed, progress=dataset.progress)
    return {
        factor: {
            "selected": bool(chosen.selected[index]),
            "method": "e_bh" if dataset.progress is not None else "printed" if asked == "printed" else method,
            "p_value": chosen.p_values[index],
            "statistic": None if chosen.statistics is None else chosen.statistics[index],
        }
        for index, factor in enumerate(factors)
    }


def _slopes(names: dict[str, str], terms: list[Term], found: Regressions) -> Iterator[Slope]:
    control, treatment = found.fits
    gaps, sds = (
        treatment.projection.slopes - control.projection.slopes,
        np.sqrt(control.variances + treatment.variances),
    )
    references = {term.factor: f" against {described(term)}" for term in terms if term.reference}
    kept = compress((term for term in terms if not term.reference), found.kept)
    for term, slope, sd in zip(kept, gaps, sds, strict=True):
        text = described(term) + references.get(term.factor, "")
        yield Slope(**names, factor=term.factor, term=text, slope=slope, sd=sd)
