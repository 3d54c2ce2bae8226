"""A generated online shop: many dormant users, a few heavy ones, and frequent visitors entering the test first."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from liftsift.stats.array_types import Floats, Ints

START = np.datetime64("2026-03-02", "s")
DAYS, DAYS_BEFORE, RAMP_DAYS = 28, 42, 3
SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Arm:
    """Its share of the users, during the ramp and after it, and its factors on what they do.

    Only users on a slow connection feel the factor on `orders`. `finish` is on the last step of joining the club.
    """

    shares: tuple[float, float]
    orders: float = 1.0
    value: float = 1.0
    refunds: float = 1.0
    load: float = 1.0
    finish: float = 1.0


ARMS = {
    "current": Arm((0.7, 0.4)),
    "one_page": Arm((0.15, 0.3), orders=1.6, load=0.85, finish=1.15),
    "upsell": Arm((0.15, 0.3), value=1.12, refunds=1.6),
}

# Each level's share of the users, and its factor on their activity.
SEGMENTS = {
    "platform": {"ios": (0.35, 1.0), "android": (0.4, 1.0), "web": (0.25, 1.0)},
    "country": {"US": (0.45, 1.1), "DE": (0.2, 1.0), "BR": (0.2, 1.0), "JP": (0.15, 1.0)},
}
SLOW_SHARES = {"US": 0.12, "DE": 0.12, "BR": 0.85, "JP": 0.12}
NEW_SHARE, DORMANT_SHARE = 0.15, 0.35
ORDERS_PER_VISIT, REFUNDS_PER_VISIT = 0.22, 0.015
# The chance of each step of a sign-up to the shop's club, given the one before.
STEPS = {"offer": 0.4, "form": 0.5, "joined": 0.5}


def true_lifts() -> dict[str, dict[str, float]]:
    """By variant and metric."""
    activity = {name: share * factor for name, (share, factor) in SEGMENTS["country"].items()}
    slow = sum(SLOW_SHARES[name] * each for name, each in activity.items()) / sum(activity.values())
    lifts = {}
    for name, arm in list(ARMS.items())[1:]:
        orders = 1 + slow * (arm.orders - 1)
        factors = {"revenue": orders * arm.value, "orders": orders, "order_value": arm.value, "refunds": arm.refunds}
        factors |= {"load_p90": arm.load, "joined_club": arm.finish, "active_days": 1}
        lifts[name] = {metric: factor - 1 for metric, factor in factors.items()}
    return lifts


def generate(users: int = 60_000, seed: int = 0, *, ramp: bool = True) -> dict[str, pa.Table]:
    """The tables `exposures`, `orders`, `visits` and `club`. Times are drawn in days since the start."""
    rng = np.random.default_rng(seed)
    ids = pa.array([f"u{number:06}" for number in range(users)])
    visits_a_day = 0.25 * rng.lognormal(-0.5, 1.0, users)
    segments = {}
    for name, levels in SEGMENTS.items():
        shares, factors = np.array(list(levels.values())).T
        level = rng.choice(len(levels), users, p=shares)
        segments[name], visits_a_day = pa.array(list(levels)).take(level), visits_a_day * factors[level]
    is_slow = rng.random(users) < np.array([SLOW_SHARES[each] for each in segments["country"].to_pylist()])
    segments["connection"] = pa.array(["fast", "slow"]).take(is_slow.astype(int))
    new, dormant = rng.multinomial(1, [NEW_SHARE, DORMANT_SHARE, 0.5], users).T[:2].astype(bool)
    exposed = DAYS * rng.beta(1, 1 + 3 * np.minimum(visits_a_day, 1))
    limits = np.cumsum([each.shares for each in ARMS.values()], axis=0)[:-1, 1 * (exposed >= RAMP_DAYS * ramp)]
    arm = (rng.random(users) > limits).sum(axis=0)
    before = np.where(new, 0, np.where(dormant, 0.05, 1)) * visits_a_day
    after = np.where(dormant, 0.3, 1) * visits_a_day * rng.lognormal(-0.08, 0.4, users)

    def factor(name: str) -> Floats:
        return np.asarray(np.take([getattr(each, name) for each in ARMS.values()], arm))

    def arrivals(per_visit: float, lifted: Floats | float) -> tuple[Ints, Floats]:
        """Poisson events, before and after each user's exposure. Only the later ones feel the arm's factor."""
        early = np.repeat(np.arange(users), rng.poisson(per_visit * before * (DAYS_BEFORE + exposed)))
        late = np.repeat(np.arange(users), rng.poisson(per_visit * lifted * after * (DAYS - exposed)))
        days = [rng.uniform(-DAYS_BEFORE, exposed[early]), rng.uniform(exposed[late], DAYS)]
        return np.concatenate([early, late]), np.concatenate(days)

    def sizes(usual: Floats, name: str, user: Ints, days: Floats) -> Floats:
        return usual[user] * rng.lognormal(0, 0.6, len(user)) * np.where(days >= exposed[user], factor(name)[user], 1)

    visitor, visited = arrivals(1, 1)
    load = sizes(np.where(is_slow, 900, 400) * rng.lognormal(0, 0.3, users), "load", visitor, visited)
    paid = arrivals(ORDERS_PER_VISIT, np.where(is_slow, factor("orders"), 1))
    refunded = arrivals(REFUNDS_PER_VISIT, factor("refunds"))
    buyer, placed = np.concatenate([paid[0], refunded[0]]), np.concatenate([paid[1], refunded[1]])
    amount = sizes(rng.lognormal(3.4, 0.5, users), "value", buyer, placed)
    status = pa.array(["paid", "refunded"]).take(np.repeat([0, 1], [len(paid[0]), len(refunded[0])]))
    chances = np.outer(list(STEPS.values()), np.ones(users)) * [np.ones(users), np.ones(users), factor("finish")]
    step, member = np.nonzero(np.cumprod(rng.random(chances.shape) < chances, axis=0))
    stepped = exposed[member] + (DAYS - exposed[member]) * (step + 1) / 5 * rng.random(users)[member]
    offered = np.flatnonzero(rng.random(users) < STEPS["offer"])
    member, step = np.concatenate([member, offered]), np.concatenate([step, np.zeros_like(offered)])
    stepped = np.concatenate([stepped, rng.uniform(-DAYS_BEFORE, 0, len(offered))])
    return {
        "exposures": _log(ids, "exposed_at", exposed, arm=pa.array(list(ARMS)).take(arm), **segments),
        "orders": _log(ids.take(buyer), "placed_at", placed, amount=pa.array(amount.round(2)), status=status),
        "visits": _log(ids.take(visitor), "visited_at", visited, load_ms=pa.array(load.round())),
        "club": _log(ids.take(member), "at", stepped, step=pa.array(list(STEPS)).take(step)),
    }


def _log(ids: pa.Array, time: str, days: Floats, **columns: pa.Array) -> pa.Table:
    moments = START + np.floor(days * SECONDS_A_DAY * 1000).astype("timedelta64[ms]")
    return pa.table({"user_id": ids, time: pa.array(moments, pa.timestamp("ms", "UTC")), **columns}).sort_by(time)
