"""Simulates the demo's experiment in an online shop.

As in a real shop, many users are dormant, a few are very active, and frequent visitors enter the test first. Times are
simulated as days since the start of the experiment, and are negative in the pre-period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from liftsift.stats.array_types import Floats, Ints

START = np.datetime64("2026-03-02", "s")
EXPERIMENT_DAYS, PRE_PERIOD_DAYS, RAMP_DAYS = 28, 42, 3
SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Variant:
    """A variant's proportion of the traffic, and its true effects as multipliers: 1.15 is a lift of 15%."""

    ramp_allocation: float
    final_allocation: float
    order_rate: float = 1.0
    """This effect applies only to users on a slow connection."""
    order_value: float = 1.0
    refund_rate: float = 1.0
    load_time: float = 1.0
    join_rate: float = 1.0
    """This effect applies to the last step of the funnel for joining the shop's club."""


class SegmentLevel(NamedTuple):
    """A level's proportion of the users, and the multiplier on their rate of visits."""

    proportion: float
    activity: float = 1.0


CONTROL = "current"
VARIANTS = {
    CONTROL: Variant(0.7, 0.4),
    "one_page": Variant(0.15, 0.3, order_rate=1.6, load_time=0.85, join_rate=1.15),
    "upsell": Variant(0.15, 0.3, order_value=1.12, refund_rate=1.6),
}
SEGMENTS = {
    "platform": {"ios": SegmentLevel(0.35), "android": SegmentLevel(0.4), "web": SegmentLevel(0.25)},
    "country": {
        "US": SegmentLevel(0.45, activity=1.1),
        "DE": SegmentLevel(0.2),
        "BR": SegmentLevel(0.2),
        "JP": SegmentLevel(0.15),
    },
}
SLOW_CONNECTION_RATES = {"US": 0.12, "DE": 0.12, "BR": 0.85, "JP": 0.12}
NEW_PROPORTION, DORMANT_PROPORTION, REGULAR_PROPORTION = 0.15, 0.35, 0.5
ORDERS_PER_VISIT, REFUNDS_PER_VISIT = 0.22, 0.015
# The probability of each step of the funnel for joining the shop's club, given the step before.
FUNNEL_RATES = {"offer": 0.4, "form": 0.5, "joined": 0.5}


@dataclass(frozen=True)
class _Users:
    """The simulated users. Each array has one entry per user."""

    ids: pa.Array
    segments: dict[str, pa.Array]
    has_slow_connection: npt.NDArray[np.bool_]
    exposure_day: Floats
    variant_index: Ints
    daily_visits_before_exposure: Floats
    daily_visits_after_exposure: Floats

    def __len__(self) -> int:
        return len(self.ids)

    def get_multipliers(self, effect: str) -> Floats:
        """Return each user's multiplier for one of the effects in `Variant`, such as "load_time"."""
        return np.asarray(np.take([getattr(variant, effect) for variant in VARIANTS.values()], self.variant_index))


class _Events(NamedTuple):
    """Simulated events: the index of each one's user, and its time in days since the start."""

    user: Ints
    day: Floats


def true_lifts() -> dict[str, dict[str, float]]:
    """Return the lifts that are built into the simulation, by treatment variant and metric."""
    visits = {country: level.proportion * level.activity for country, level in SEGMENTS["country"].items()}
    slow_visits = sum(SLOW_CONNECTION_RATES[country] * weight for country, weight in visits.items())
    slow_proportion = slow_visits / sum(visits.values())
    lifts = {}
    for name, variant in VARIANTS.items():
        if name == CONTROL:
            continue
        order_multiplier = 1 + slow_proportion * (variant.order_rate - 1)
        multipliers = {
            "revenue": order_multiplier * variant.order_value,
            "orders": order_multiplier,
            "order_value": variant.order_value,
            "refunds": variant.refund_rate,
            "load_p90": variant.load_time,
            "joined_club": variant.join_rate,
            "active_days": 1,
        }
        lifts[name] = {metric: multiplier - 1 for metric, multiplier in multipliers.items()}
    return lifts


def has_true_heterogeneity(metric: str, variant: str, column: str) -> bool:
    """Return whether a variant's absolute effect on a metric really differs by a segment or a factor.

    Totals of orders grow with a user's activity, which differs by country, and so does any effect on them.
    """
    if metric not in ("revenue", "orders", "refunds") or not true_lifts()[variant][metric]:
        return False
    return column == "country" or (column == "connection" and metric != "refunds" and VARIANTS[variant].order_rate != 1)


def generate(users: int = 60_000, seed: int = 0, *, ramp: bool = True) -> dict[str, pa.Table]:
    """Simulate the experiment, and return its tables by name: `exposures`, `orders`, `visits` and `club`.

    With `ramp`, the treatments get less traffic in the first days.
    """
    rng = np.random.default_rng(seed)
    population = _simulate_users(rng, users, ramp_days=RAMP_DAYS if ramp else 0)
    variant_names = pa.array(list(VARIANTS)).take(population.variant_index)
    exposures = _build_log(
        population.ids, "exposed_at", population.exposure_day, arm=variant_names, **population.segments
    )
    visits = _simulate_visits(rng, population)
    orders = _simulate_orders(rng, population)
    club = _simulate_club_funnel(rng, population)
    return {"exposures": exposures, "orders": orders, "visits": visits, "club": club}


def _simulate_users(rng: np.random.Generator, count: int, ramp_days: int) -> _Users:
    """Draw each user's segments, activity, exposure time and variant."""
    daily_visits = 0.25 * rng.lognormal(-0.5, 1.0, count)
    segments = {}
    for name, levels in SEGMENTS.items():
        proportions, activities = np.array(list(levels.values())).T
        level_index = rng.choice(len(levels), count, p=proportions)
        segments[name] = pa.array(list(levels)).take(level_index)
        daily_visits = daily_visits * activities[level_index]
    slow_rates = np.array([SLOW_CONNECTION_RATES[country] for country in segments["country"].to_pylist()])
    is_slow = rng.random(count) < slow_rates
    segments["connection"] = pa.array(["fast", "slow"]).take(is_slow.astype(int))
    user_types = rng.multinomial(1, [NEW_PROPORTION, DORMANT_PROPORTION, REGULAR_PROPORTION], count)
    is_new, is_dormant, _ = user_types.T.astype(bool)
    # Frequent visitors tend to be exposed early.
    exposure_day = EXPERIMENT_DAYS * rng.beta(1, 1 + 3 * np.minimum(daily_visits, 1))
    # A user's variant is the number of cumulative allocations that a uniform draw exceeds.
    allocations = [(variant.ramp_allocation, variant.final_allocation) for variant in VARIANTS.values()]
    phase = np.where(exposure_day >= ramp_days, 1, 0)
    thresholds = np.cumsum(allocations, axis=0)[:-1, phase]
    variant_index = (rng.random(count) > thresholds).sum(axis=0)
    return _Users(
        ids=pa.array([f"u{number:06}" for number in range(count)]),
        segments=segments,
        has_slow_connection=is_slow,
        exposure_day=exposure_day,
        variant_index=variant_index,
        daily_visits_before_exposure=np.where(is_new, 0, np.where(is_dormant, 0.05, 1)) * daily_visits,
        daily_visits_after_exposure=np.where(is_dormant, 0.3, 1) * daily_visits * rng.lognormal(-0.08, 0.4, count),
    )


def _simulate_visits(rng: np.random.Generator, users: _Users) -> pa.Table:
    """Simulate the event log of visits, each with its page load time."""
    visits = _draw_events(rng, users, events_per_visit=1, multiplier=1)
    typical_load_ms = np.where(users.has_slow_connection, 900, 400) * rng.lognormal(0, 0.3, len(users))
    load_ms = _draw_event_values(rng, users, visits, typical_load_ms, users.get_multipliers("load_time"))
    return _build_log(users.ids.take(visits.user), "visited_at", visits.day, load_ms=pa.array(load_ms.round()))


def _simulate_orders(rng: np.random.Generator, users: _Users) -> pa.Table:
    """Simulate the event log of paid and refunded orders, each with its amount."""
    order_multiplier = np.where(users.has_slow_connection, users.get_multipliers("order_rate"), 1)
    paid = _draw_events(rng, users, ORDERS_PER_VISIT, order_multiplier)
    refunded = _draw_events(rng, users, REFUNDS_PER_VISIT, users.get_multipliers("refund_rate"))
    orders = _Events(np.concatenate([paid.user, refunded.user]), np.concatenate([paid.day, refunded.day]))
    typical_amount = rng.lognormal(3.4, 0.5, len(users))
    amount = _draw_event_values(rng, users, orders, typical_amount, users.get_multipliers("order_value"))
    status = pa.array(["paid", "refunded"]).take(np.repeat([0, 1], [len(paid.user), len(refunded.user)]))
    return _build_log(
        users.ids.take(orders.user), "placed_at", orders.day, amount=pa.array(amount.round(2)), status=status
    )


def _simulate_club_funnel(rng: np.random.Generator, users: _Users) -> pa.Table:
    """Simulate the event log of the steps towards joining the club. In the pre-period, users only see the offer."""
    step_rates = np.outer(list(FUNNEL_RATES.values()), np.ones(len(users)))
    step_rates[-1] *= users.get_multipliers("join_rate")
    # A user reaches a step only by passing every step before it.
    step, user = np.nonzero(np.cumprod(rng.random(step_rates.shape) < step_rates, axis=0))
    exposure_day = users.exposure_day[user]
    day = exposure_day + (EXPERIMENT_DAYS - exposure_day) * (step + 1) / 5 * rng.random(len(users))[user]
    offered_earlier = np.flatnonzero(rng.random(len(users)) < FUNNEL_RATES["offer"])
    user = np.concatenate([user, offered_earlier])
    step = np.concatenate([step, np.zeros_like(offered_earlier)])
    day = np.concatenate([day, rng.uniform(-PRE_PERIOD_DAYS, 0, len(offered_earlier))])
    return _build_log(users.ids.take(user), "at", day, step=pa.array(list(FUNNEL_RATES)).take(step))


def _draw_events(
    rng: np.random.Generator, users: _Users, events_per_visit: float, multiplier: Floats | float
) -> _Events:
    """Draw Poisson events before and after each user's exposure. `multiplier` scales only the rate after it."""
    exposure_day, user_index = users.exposure_day, np.arange(len(users))
    mean_before = events_per_visit * users.daily_visits_before_exposure * (PRE_PERIOD_DAYS + exposure_day)
    mean_after = events_per_visit * multiplier * users.daily_visits_after_exposure * (EXPERIMENT_DAYS - exposure_day)
    user_before = np.repeat(user_index, rng.poisson(mean_before))
    user_after = np.repeat(user_index, rng.poisson(mean_after))
    day_before = rng.uniform(-PRE_PERIOD_DAYS, exposure_day[user_before])
    day_after = rng.uniform(exposure_day[user_after], EXPERIMENT_DAYS)
    return _Events(np.concatenate([user_before, user_after]), np.concatenate([day_before, day_after]))


def _draw_event_values(
    rng: np.random.Generator, users: _Users, events: _Events, typical_values: Floats, multipliers: Floats
) -> Floats:
    """Draw a log-normal value for each event around its user's typical one, scaled by the multiplier once exposed."""
    is_exposed = events.day >= users.exposure_day[events.user]
    noise = rng.lognormal(0, 0.6, len(events.user))
    return typical_values[events.user] * noise * np.where(is_exposed, multipliers[events.user], 1)


def _build_log(user_ids: pa.Array, time_column: str, days: Floats, **columns: pa.Array) -> pa.Table:
    """Build a table sorted by time, converting days since the start to UTC timestamps."""
    timestamps = START + np.floor(days * SECONDS_PER_DAY * 1000).astype("timedelta64[ms]")
    table = pa.table({"user_id": user_ids, time_column: pa.array(timestamps, pa.timestamp("ms", "UTC")), **columns})
    return table.sort_by(time_column)
