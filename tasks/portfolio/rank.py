"""Choose which arms to ship by Basu and Berman's Ranking by Lifts, and assemble the portfolio's results."""

import logging
from dataclasses import fields
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from liftsift.results import Check
from liftsift.results.portfolio import Candidate, Outlook, PortfolioResults, PriorPoint, Summary
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.ranking.expected_profit import Ranking, RankingProblem
from liftsift.stats.ranking.log_lifts import LogLifts
from liftsift.stats.testing.p_values import SMALLEST_P
from liftsift.tasks.portfolio.comparisons import Comparisons
from liftsift.version import VERSION

log = logging.getLogger(__name__)

TRADEOFF_ALPHAS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3)
# The exponential of a larger number would overflow.
MAX_LOG_LIFT = 700


def rank(comparisons: Comparisons, checks: list[Check]) -> PortfolioResults:
    """Return the arms to ship, with what other values of `alpha` and other methods would ship."""
    spec = comparisons.spec
    arms = comparisons.arms.sort_values(["test", "log_lift", "arm"])
    problem = RankingProblem.of(
        LogLifts(arms["log_lift"].to_numpy(float), arms["se"].to_numpy(float)),
        arms["profit"].fillna(1),
        arms["cost"].fillna(1),
        pd.factorize(arms["test"])[0],
        scale=spec.prior_scale,
        direction=arms["direction"].to_numpy(float),
        eligible=arms["reason"].isna().to_numpy(),
    )
    ranking = problem.ranked(spec.alpha)
    observed_gains = (
        arms["direction"] * arms["lift"].fillna(np.expm1(arms["log_lift"].clip(upper=MAX_LOG_LIFT)))
    ).to_numpy(float)
    selections = {ranking.method: ranking.selected, **ranking.comparators}
    outlook = partial(_outlook, problem, observed_gains, has_cost=comparisons.has_cost)
    methods = [outlook(method, spec.alpha, selected) for method, selected in selections.items()]
    log.info("Selected %d of %d arms", ranking.selected.sum(), len(arms))
    return PortfolioResults(
        name=spec.name,
        as_of=datetime.now(UTC),
        summary=Summary(
            **dict(methods[0]), tests=arms["test"].nunique(), ranked=arms.dropna(subset="log_lift")["test"].nunique()
        ),
        checks=checks,
        ranking=_candidates(arms, problem, ranking),
        tradeoff=[
            outlook(ranking.method, alpha, problem.ranked(alpha).selected)
            for alpha in sorted({*TRADEOFF_ALPHAS, spec.alpha})
        ],
        methods=methods,
        prior=_prior_points(problem, arms),
        shipped=comparisons.shipped,
        spec=spec.model_dump(mode="json", exclude_none=True),
        inputs=comparisons.inputs,
        package_version=VERSION,
    )


def _outlook(
    problem: RankingProblem, observed_gains: Floats, method: str, alpha: float, selected: Bools, *, has_cost: bool
) -> Outlook:
    """Return the cost and the expected results of shipping the selected arms."""
    has_prior = problem.prior is not None
    return Outlook.model_validate(
        {
            "method": method,
            "alpha": alpha,
            "shipped": selected.sum(),
            "cost": problem.cost[selected].sum(),
            "expected_profit": problem.value[selected].sum() if has_prior else None,
            "expected_wasted_cost": (problem.cost * problem.lfdr)[selected].sum() if has_prior else None,
            "expected_net_profit": (problem.value - problem.cost)[selected].sum() if has_prior and has_cost else None,
            "lift_per_rejection": observed_gains[selected].mean() if selected.any() else None,
        }
    )


def _candidates(arms: pd.DataFrame, problem: RankingProblem, ranking: Ranking) -> list[Candidate]:
    """Return a row for each arm, with those to ship first, in order of expected profit."""
    rows = arms.assign(
        **{key: getattr(ranking, key) for key in ("selected", "expected_lift", "lfdr", "value", "weight")},
        **{"sun_cai": None, "bcds": None, **ranking.comparators},
        p_value=np.maximum(problem.p_values, SMALLEST_P),
        quadrant=np.where(ranking.quadrant > 0, ranking.quadrant, np.nan),
    ).sort_values(["selected", "value", "p_value"], ascending=[False, False, True], kind="stable")
    rows["order"] = rows["selected"].cumsum().where(rows["selected"])
    table = pa.Table.from_pandas(rows[[field.name for field in fields(Candidate)]], preserve_index=False)
    return [Candidate(**row) for batch in table.to_batches(10_000) for row in batch.to_pylist()]


def _prior_points(problem: RankingProblem, arms: pd.DataFrame) -> list[PriorPoint]:
    prior = problem.prior
    if prior is None:
        return []
    # The prior is in standard errors of gain. This converts it to the log lift of a typical test.
    scale = arms["se"].median() * (-1 if (arms["direction"] < 0).all() else 1)
    return [
        PriorPoint(mean=mean, sd=sd, weight=weight, typical_lift=np.expm1(min(mean * scale, MAX_LOG_LIFT)))
        for mean, sd, weight in sorted(zip(prior.means, prior.sds, prior.weights, strict=True))
    ]
