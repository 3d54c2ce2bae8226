"""Ranking by Lifts over a portfolio, put together as its document."""

import logging
from dataclasses import fields
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from liftsift.results import Check
from liftsift.results.portfolio import Candidate, Outlook, PortfolioResults, PriorPoint, Summary
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.ranking.by_lifts import Ranking, RankingProblem
from liftsift.stats.ranking.log_lifts import LogLifts
from liftsift.stats.testing.p_values import SMALLEST_P
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.version import VERSION

log = logging.getLogger(__name__)

LEVELS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3)


def rank(entries: Entries, checks: list[Check]) -> PortfolioResults:
    spec, arms = entries.spec, entries.arms.sort_values(["test", "log_lift", "arm"])
    contest = RankingProblem.of(
        LogLifts(arms["log_lift"].to_numpy(float), arms["se"].to_numpy(float)),
        arms["profit"].fillna(1),
        arms["cost"].fillna(1),
        pd.factorize(arms["test"])[0],
        scale=spec.prior_scale,
        direction=arms["direction"].to_numpy(float),
        eligible=arms["reason"].isna().to_numpy(),
    )
    ranking = contest.ranked(spec.alpha)
    gains = (arms["direction"] * arms["lift"].fillna(np.expm1(arms["log_lift"].clip(upper=700)))).to_numpy(float)
    selections = {ranking.method: ranking.selected, **ranking.comparators}
    methods = [_outlook(contest, gains, method, spec.alpha, chosen) for method, chosen in selections.items()]
    log.info("Selected %d of %d arms", ranking.selected.sum(), len(arms))
    return PortfolioResults(
        name=spec.name,
        as_of=datetime.now(UTC),
        summary=Summary(
            **dict(methods[0]), tests=arms["test"].nunique(), ranked=arms.dropna(subset="log_lift")["test"].nunique()
        ),
        checks=checks,
        ranking=_candidates(arms, contest, ranking),
        tradeoff=[
            _outlook(contest, gains, ranking.method, level, contest.ranked(level).selected)
            for level in sorted({*LEVELS, spec.alpha})
        ],
        methods=methods,
        prior=_prior(contest, arms),
        shipped=entries.shipped,
        spec=spec.model_dump(mode="json", exclude_none=True),
        inputs=entries.inputs,
        package_version=VERSION,
    )


def _outlook(contest: RankingProblem, gains: Floats, method: str, alpha: float, chosen: Bools) -> Outlook:
    fitted = contest.prior is not None
    return Outlook.model_validate(
        {
            "method": method,
            "alpha": alpha,
            "shipped": chosen.sum(),
            "cost": contest.cost[chosen].sum(),
            "expected_profit": contest.value[chosen].sum() if fitted else None,
            "expected_wasted_cost": (contest.cost * contest.lfdr)[chosen].sum() if fitted else None,
            "expected_net_profit": (contest.value - contest.cost)[chosen].sum() if fitted else None,
            "lift_per_rejection": gains[chosen].mean() if chosen.any() else None,
        }
    )


def _candidates(arms: pd.DataFrame, contest: RankingProblem, ranking: Ranking) -> list[Candidate]:
    """Those to ship come first, the most valuable at the top."""
    rows = arms.assign(
        **{key: getattr(ranking, key) for key in ("selected", "expected_lift", "lfdr", "value", "weight")},
        **{"sun_cai": None, "bcds": None, **ranking.comparators},
        p_value=np.maximum(contest.p_values, SMALLEST_P),
        quadrant=np.where(ranking.quadrant > 0, ranking.quadrant, np.nan),
    ).sort_values(["selected", "value", "p_value"], ascending=[False, False, True], kind="stable")
    rows["order"] = rows["selected"].cumsum().where(rows["selected"])
    table = pa.Table.from_pandas(rows[[field.name for field in fields(Candidate)]], preserve_index=False)
    return [Candidate(**row) for batch in table.to_batches(10_000) for row in batch.to_pylist()]


def _prior(contest: RankingProblem, arms: pd.DataFrame) -> list[PriorPoint]:
    if (prior := contest.prior) is None:
        return []
    scale = arms["se"].median() * (-1 if (arms["direction"] < 0).all() else 1)
    return [
        PriorPoint(mean=mean, sd=sd, weight=weight, typical_lift=np.expm1(min(mean * scale, 700)))
        for mean, sd, weight in sorted(zip(prior.means, prior.sds, prior.weights, strict=True))
    ]
