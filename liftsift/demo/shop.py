"""A generated online shop: many dormant users, a few heavy ones, and frequent visitors entering the test first."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from liftsift.stats.arrays import Floats, Ints

START = np.datetime64("2026-03-02", "s")
DAYS, DAYS_BEFORE = 28, 42
SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Arm:
    """A share of the users, and factors on the rate of paid orders, on their value and on the rate of refunds."""

    share: float
    orders: float = 1.0
    value: float = 1.0
    refunds: float = 1.0


ARMS = {"current": Arm(0.4), "one_page": Arm(0.3, orders=1.15), "upsell": Arm(0.3, value=1.12, refunds=1.6)}

# Each level's share of the users, and its factor on their activity.
SEGMENTS = {
    "platform": {"ios": (0.35, 1.2), "android": (0.4, 0.9), "web": (0.25, 0.9)},
    "country": {"US": (0.45, 1.1), "DE": (0.2, 1.0), "BR": (0.2, 0.8), "JP": (0.15, 1.0)},
    "plan": {"free": (0.85, 0.8), "plus": (0.15, 2.2)},
}
NEW_SHARE, DORMANT_SHARE = 0.15, 0.35
ORDERS_PER_VISIT, REFUNDS_PER_VISIT = 0.22, 0.015


def generate(users: int = 60_000, seed: int = 0) -> dict[str, pa.Table]:
    """The tables `exposures`, `orders` and `visits`. Times are drawn in days since the start."""
    rng = np.random.default_rng(seed)
    ids = pa.array([f"u{number:06}" for number in range(users)])
    visits_a_day = 0.2 * rng.lognormal(-0.5, 1.0, users)
    segments = {}
    for name, levels in SEGMENTS.items():
        shares, factors = np.array(list(levels.values())).T
        level = rng.choice(len(levels), users, p=shares)
        segments[name], visits_a_day = pa.array(list(levels)).take(level), visits_a_day * factors[level]
    new, dormant = rng.multinomial(1, [NEW_SHARE, DORMANT_SHARE, 0.5], users).T[:2].astype(bool)
    exposed = DAYS * rng.beta(1, 1 + 3 * np.minimum(visits_a_day, 1))
    arm = rng.choice(len(ARMS), users, p=[each.share for each in ARMS.values()])
    orders, value, refunds = np.array([(each.orders, each.value, each.refunds) for each in ARMS.values()])[arm].T
    before = np.where(new, 0, np.where(dormant, 0.05, 1)) * visits_a_day
    after = np.where(dormant, 0.3, 1) * visits_a_day * rng.lognormal(-0.08, 0.4, users)

    def arrivals(per_visit: float, factor: Floats | float) -> tuple[Ints, Floats]:
        """Poisson events, before and after each user's exposure. Only the later ones feel the arm's factor."""
        early = np.repeat(np.arange(users), rng.poisson(per_visit * before * (DAYS_BEFORE + exposed)))
        late = np.repeat(np.arange(users), rng.poisson(per_visit * factor * after * (DAYS - exposed)))
        days = [rng.uniform(-DAYS_BEFORE, exposed[early]), rng.uniform(exposed[late], DAYS)]
        return np.concatenate([early, late]), np.concatenate(days)

    visitor, visited = arrivals(1, 1)
    paid, refunded = arrivals(ORDERS_PER_VISIT, orders), arrivals(REFUNDS_PER_VISIT, refunds)
    buyer, placed = np.concatenate([paid[0], refunded[0]]), np.concatenate([paid[1], refunded[1]])
    usual_basket = rng.lognormal(3.4, 0.5, users)
    amount = (
        usual_basket[buyer] * rng.lognormal(0, 0.6, len(buyer)) * np.where(placed >= exposed[buyer], value[buyer], 1)
    )
    status = pa.array(["paid", "refunded"]).take(np.repeat([0, 1], [len(paid[0]), len(refunded[0])]))
    return {
        "exposures": _log(ids, "exposed_at", exposed, arm=pa.array(list(ARMS)).take(arm), **segments),
        "orders": _log(ids.take(buyer), "placed_at", placed, amount=pa.array(amount.round(2)), status=status),
        "visits": _log(ids.take(visitor), "visited_at", visited),
    }


def _log(ids: pa.Array, time: str, days: Floats, **columns: pa.Array) -> pa.Table:
    moments = START + np.floor(days * SECONDS_A_DAY * 1000).astype("timedelta64[ms]")
    return pa.table({"user_id": ids, time: pa.array(moments, pa.timestamp("ms", "UTC")), **columns}).sort_by(time)
