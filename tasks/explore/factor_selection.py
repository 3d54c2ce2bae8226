"""Selects the factors that change the treatment effect, by Wald tests or HTE-Knockoff.

A family is one metric in one variant. `readout_fdr` corrects over the families.
"""

import logging
from collections.abc import Iterator
from itertools import compress

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import join_names, pluralize, quote
from liftsift.results import Check, build_warning_check
from liftsift.results.heterogeneity import Factor, Slope
from liftsift.results.stored_forests import Term
from liftsift.stats.estimation.treatment_effects import NotEstimableError
from liftsift.stats.heterogeneity.factors import (
    MIN_CLUSTERS_PER_TERM,
    MIN_INFORMATIVE_UNITS_PER_TERM,
    InteractionSlopes,
    SelectionMethod,
    choose_selection_method,
    published_hte_knockoff_slopes,
    robust_slopes,
    select_factors,
)
from liftsift.stats.heterogeneity.subgroups import MIN_INFORMATIVE_UNITS
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.explore.balance_warnings import imbalance_warnings
from liftsift.tasks.explore.factor_encoding import describe_term, encode_factors
from liftsift.tasks.explore.factor_regressions import FactorRegressions, regress_on_factors
from liftsift.tasks.explore.readout_fdr import Hypotheses, find_discoveries
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)

TOO_RARE = "Too few units, clusters or non-zero outcomes are outside this factor's most common value to test it."

FieldsByFactor = dict[str, dict[str, object]]


def find_factors(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> tuple[list[Factor], list[Slope], Check]:
    """Test the spec's factors on every metric and variant. Return the two tables' rows and the `factors` check."""
    spec = dataset.spec
    log.info("Testing %s", pluralize(len(spec.factors), "factor"))
    all_terms = encode_factors(engine, dataset, quintiles=spec.heterogeneity.features == "quintiles")
    terms = [term for term in all_terms if not term.reference]
    regressions = {(fit.metric, fit.arm): fit for fit in regress_on_factors(dataset, aggregates, terms)}
    fields_by_row: list[dict[str, object]] = []
    families: list[tuple[list[dict[str, object]], Hypotheses]] = []
    slopes: list[Slope] = []
    warnings: list[str] = []
    too_rare: list[Term] = []
    for metric in spec.metrics:
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            labels, regression = {"metric": metric, "variant": variant}, regressions.get((metric, arm))
            try:
                if regression is None:
                    kind = "ratio" if spec.metrics[metric].ratio else "quantile"
                    raise NotEstimableError(f"A {kind} metric has no value per unit, so factors cannot be tested.")
                fields, hypotheses = _test_factors(dataset, aggregates, terms, regression)
                if hypotheses:
                    families.append((list(fields.values()), hypotheses))
                for factor, reason in _untestable_factors(spec.factors, terms, regression).items():
                    fields[factor] = {"reason": reason}
                    warnings.append(f"Factor {quote(factor)} is not tested. {reason}")
                fields = {factor: fields.get(factor, {"reason": TOO_RARE}) for factor in spec.factors}
                too_rare += compress(compress(terms, regression.is_kept), ~regression.is_tested)
                slopes += _slope_rows(labels, all_terms, regression)
            except NotEstimableError as error:
                fields = {factor: {"reason": str(error)} for factor in spec.factors}
            for factor in spec.factors:
                fields[factor] |= {**labels, "factor": factor}
                fields_by_row.append(fields[factor])
    for (tested, _), discoveries in zip(families, find_discoveries(spec, [own for _, own in families]), strict=True):
        for row_fields, is_selected in zip(tested, discoveries, strict=True):
            row_fields["selected"] = is_selected
    if regressions:
        largest = max(regressions.values(), key=lambda fit: fit.arms[0].count(fit.outcome))
        warnings += imbalance_warnings(
            {factor: (largest.moments, _factor_columns(factor, terms, largest)) for factor in spec.factors}
        )
    check = build_warning_check("factors", warnings, "Every factor varies, and is balanced between the variants.")
    if names := dict.fromkeys(f"{quote(term.factor)} ({describe_term(term)})" for term in too_rare):
        note = f"For at least one metric, these have too little data and are not tested: {join_names(names)}."
        check = check.model_copy(update={"message": f"{check.message} {note}"})
    return list(map(Factor.model_validate, fields_by_row)), slopes, check


def _factor_columns(factor: str, terms: list[Term], regression: FactorRegressions) -> list[int]:
    """Return the columns of the regression's moments that hold a factor's terms."""
    return [int(column) for term, column in zip(terms, regression.columns, strict=True) if term.factor == factor]


def _untestable_factors(factors: list[str], terms: list[Term], regression: FactorRegressions) -> dict[str, str]:
    """Return the factors that have no term left in the regression, each with the reason."""
    kept_factors = [term.factor for term in compress(terms, regression.is_kept)]
    control, treatment, control_fit = regression.arms[0], regression.arms[regression.arm], regression.fits[0]
    reasons = {}
    for factor in factors:
        if factor in kept_factors:
            continue
        varying = [
            column
            for column in _factor_columns(factor, terms, regression)
            if control.products[column, column] > 0 and treatment.products[column, column] > 0
        ]
        if not varying:
            reasons[factor] = "The factor is constant in at least one variant, or its values are all too rare."
            continue
        # Regress the dropped term on the kept ones, to see which of them it repeats.
        coefficients = control_fit.projection.bread @ control.products[control_fit.columns, varying[0]]
        standardised = np.abs(coefficients) * np.sqrt(control.products.diagonal()[control_fit.columns])
        collinear = dict.fromkeys(compress(kept_factors, standardised > 1e-3 * standardised.max(initial=0)))
        reasons[factor] = (
            f"The factor is collinear with {join_names(map(quote, collinear))}, so it adds no information."
        )
    return reasons


def _test_factors(
    dataset: Dataset, aggregates: Aggregates, terms: list[Term], regression: FactorRegressions
) -> tuple[FieldsByFactor, Hypotheses | None]:
    """Test the factors that are in a regression, and return each one's result fields and the family's hypotheses."""
    spec, summary = dataset.spec, aggregates.summaries[regression.metric]
    pair = (regression.arms[0], regression.arms[regression.arm])
    units = min(moments.count(regression.outcome) for moments in pair)
    if not units:
        raise NotEstimableError("One of the two variants has no units with a value.")
    term_factors = [term.factor for term in compress(terms, regression.is_kept)]
    if not term_factors:
        return {}, None
    clusters = min(moments.clusters(regression.outcome) for moments in pair)
    needed = max(MIN_INFORMATIVE_UNITS_PER_TERM * len(term_factors), MIN_INFORMATIVE_UNITS)
    if units * summary.minority_proportion < needed or clusters < MIN_CLUSTERS_PER_TERM * len(term_factors):
        size = pluralize(len(term_factors), "term")
        raise NotEstimableError(f"There are too few units, clusters or non-zero values for a regression with {size}.")
    if not (is_tested := regression.is_tested).any():
        return {}, None

    term_factors = list(compress(term_factors, is_tested))
    factors, requested = list(dict.fromkeys(term_factors)), spec.heterogeneity.factor_test
    method: SelectionMethod = "wald" if requested == "wald" else "knockoff"
    if requested == "auto":
        method = choose_selection_method(len(factors), spec.heterogeneity_alpha)
    if requested == "printed":
        slopes = published_hte_knockoff_slopes(*pair, regression.raw_outcome, regression.columns[regression.is_kept])
        slopes = InteractionSlopes(slopes.values[is_tested], slopes.covariance[is_tested][:, is_tested])
    else:
        fits = regression.fits
        slopes = robust_slopes(
            [fit.projection for fit in fits], [fit.meat for fit in fits], summary.skewness or 0, is_tested
        )
    factor_indices = np.array([factors.index(factor) for factor in term_factors])
    selection = select_factors(
        slopes, factor_indices, method, alpha=spec.heterogeneity_alpha, seed=spec.seed, progress=dataset.progress
    )
    final_method = "printed" if requested == "printed" else method
    fields: FieldsByFactor = {
        factor: {
            "method": final_method if dataset.progress is None else "e_bh",
            "p_value": selection.p_values[index],
            "statistic": None if selection.statistics is None else selection.statistics[index],
        }
        for index, factor in enumerate(factors)
    }
    by_knockoffs = None if selection.statistics is None else selection.selected.tolist()
    return fields, Hypotheses(selection.deciding_p_values, by_knockoffs)


def _slope_rows(labels: dict[str, str], all_terms: list[Term], regression: FactorRegressions) -> Iterator[Slope]:
    """Yield how much the treatment effect changes with each tested term: the treatment's slope minus control's."""
    control, treatment = regression.fits
    differences = treatment.projection.slopes - control.projection.slopes
    sds = np.sqrt(control.variances + treatment.variances)
    references = {term.factor: f" against {describe_term(term)}" for term in all_terms if term.reference}
    kept_terms = compress((term for term in all_terms if not term.reference), regression.is_kept)
    for term, slope, sd in compress(zip(kept_terms, differences, sds, strict=True), regression.is_tested):
        description = describe_term(term) + references.get(term.factor, "")
        yield Slope(**labels, factor=term.factor, term=description, slope=slope, sd=sd)
