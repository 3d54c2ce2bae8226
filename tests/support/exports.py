"""One small experiment, as tidy tables and as each vendor would export it."""

import json

import numpy as np
import pandas as pd

import liftsift
from support import effect

START = pd.Timestamp("2026-03-01")
REVENUE = {"events": "log", "aggregate": "sum", "column": "amount"}


def shop(size=300, seed=0):
    """Some orders come before their unit's exposure."""
    rng = np.random.default_rng(seed)
    seen = START + pd.to_timedelta(rng.integers(0, 5 * 86400, size), unit="s")
    units = pd.DataFrame({"id": [f"u{n}" for n in range(size)], "arm": rng.choice(["a", "b"], size), "seen": seen})
    who = rng.integers(0, size, 3 * size)
    at = START + pd.to_timedelta(rng.integers(0, 14 * 86400, len(who)), unit="s")
    amount = np.where(rng.random(len(who)) < 0.3, rng.integers(1, 90, len(who)), rng.gamma(2, 20, len(who)).round(2))
    return units, pd.DataFrame({"id": units.id.to_numpy()[who], "at": at, "amount": amount})


def shop_spec(metric=None, units=None, log=None, **keys):
    return {
        "units": {"id": "id", "variant": "arm", "time": "seen"} | (units or {}),
        "events": {"log": {"id": "id", "time": "at"} | (log or {})},
        "control": "a",
        "metrics": {"y": REVENUE | (metric or {})},
        **keys,
    }


def analyze_shop(data, metric=None, units=None, log=None, **keys):
    return liftsift.analyze(shop_spec(metric, units, log, **keys), data=data).to_dict()


def revenue(units, log):
    """Each unit's, by pandas."""
    later = log.merge(units, on="id").query("at >= seen")
    return later.groupby("id").amount.sum().reindex(units.id, fill_value=0).to_numpy()


def assert_revenue(document, units, log):
    row, y = effect(document, estimator="plain"), revenue(units, log)
    a, b = y[units.arm == "a"], y[units.arm == "b"]
    se = np.sqrt(a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b))
    np.testing.assert_allclose([row["mean_control"], row["mean_treatment"], row["se"]], [a.mean(), b.mean(), se])


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def slots(value):
    kind = "string_value" if isinstance(value, str) else "int_value" if value == int(value) else "double_value"
    return dict.fromkeys(("string_value", "int_value", "double_value")) | {
        kind: int(value) if kind == "int_value" else value
    }


def _params(**given):
    return [{"key": key, "value": slots(value)} for key, value in given.items()]


def _iso(at):
    return at.isoformat() + "Z"


def _ga4(n, who, at, event, params=(), properties=()):
    return {
        "user_pseudo_id": who,
        "event_timestamp": at.value // 1000,
        "event_name": event,
        "event_params": _params(session=n, **dict(params)),
        "user_properties": _params(plan="free", **dict(properties)),
    }


def _segment(n, who, at, event, **properties):
    ids = {"type": "track", "messageId": f"m{n}", "userId": who, "anonymousId": f"browser of {who}"}
    return ids | {"timestamp": _iso(at), "event": event, "properties": properties}


def _warehouse(n, who, at, event, **columns):
    ids = {"id": f"m{n}", "user_id": None, "anonymous_id": who, "received_at": str(at), "timestamp": str(at)}
    return ids | {"event": event.lower().replace(" ", "_"), "event_text": event, **columns}


def _snowplow(n, who, at, **columns):
    return {"event_id": f"e{n}", "domain_userid": who, "derived_tstamp": f"{at}.000", "event": "struct", **columns}


def _amplitude(n, who, at, event, properties):
    ids = {"$insert_id": f"i{n}", "user_id": who, "device_id": f"d{who}", "amplitude_id": 7}
    return ids | {"event_time": f"{at}.000000", "event_type": event, "event_properties": properties}


def _mixpanel(n, who, at, event, properties):
    own = {"distinct_id": who, "time": at.value // 10**9, "$insert_id": f"i{n}"}
    return {"event": event, "properties": own | properties}


def _posthog(n, who, at, event, properties):
    ids = {"uuid": f"e{n}", "distinct_id": who, "timestamp": _iso(at)}
    return ids | {"event": event, "properties": json.dumps(properties)}


def _statsig(n, who, at, event, **rest):
    return {
        "timeUUID": f"t{n}",
        "user": {"userID": who},
        "timestamp": str(at.value // 10**6),
        "eventName": event,
    } | rest


def _optimizely(n, who, at, **columns):
    return {"uuid": f"e{n}", "visitor_id": who, "timestamp": at.value // 10**6, "process_timestamp": 0, **columns}


# For each form: its preset, the path to an order's amount, an exposure to a test and arm, and an order.
FORMS = {
    "ga4": (
        "ga4",
        "event_params.value",
        lambda *row, test, arm: _ga4(*row, "experience_impression", {"exp_variant_string": f"tool-{test}-{arm}"}),
        lambda *row, amount: _ga4(*row, "order", {"value": amount}),
    ),
    "firebase": (
        "ga4",
        "event_params.value",
        lambda *row, test, arm: _ga4(*row, "screen_view", properties={f"firebase_exp_{test}": arm}),
        lambda *row, amount: _ga4(*row, "order", {"value": amount}),
    ),
    "segment": (
        "segment",
        "properties.revenue",
        lambda *row, test, arm: _segment(*row, "Experiment Viewed", experimentId=test, variationName=arm),
        lambda *row, amount: _segment(*row, "order", revenue=amount),
    ),
    "segment's warehouse": (
        "segment",
        "revenue",
        lambda *row, test, arm: _warehouse(*row, "Experiment Viewed", experiment_name=test, variation_id=arm),
        lambda *row, amount: _warehouse(*row, "order", revenue=amount),
    ),
    "snowplow": (
        "snowplow",
        "se_value",
        lambda *row, test, arm: _snowplow(
            *row,
            event_name="page_view",
            contexts_com_optimizely_optimizelyx_summary_1_0_0=[
                {"experimentId": 1, "variationName": "z"},
                {"experimentId": test, "variationName": arm},
            ],
        ),
        lambda *row, amount: _snowplow(*row, event_name="event", se_action="order", se_value=amount),
    ),
    "amplitude": (
        "amplitude",
        "event_properties.$revenue",
        lambda *row, test, arm: _amplitude(
            *row, "[Experiment] Exposure", {"[Experiment] Flag Key": test, "[Experiment] Variant": arm}
        ),
        lambda *row, amount: _amplitude(*row, "order", {"$revenue": amount}),
    ),
    "amplitude's assignments": (
        "amplitude",
        "event_properties.revenue",
        lambda *row, test, arm: _amplitude(*row, "[Experiment] Assignment", {f"{test}.variant": arm}),
        lambda *row, amount: _amplitude(*row, "order", {"revenue": amount}),
    ),
    "mixpanel": (
        "mixpanel",
        "properties.revenue",
        lambda *row, test, arm: _mixpanel(*row, "$experiment_started", {"Experiment name": test, "Variant name": arm}),
        lambda *row, amount: _mixpanel(*row, "order", {"revenue": amount}),
    ),
    "posthog": (
        "posthog",
        "properties.revenue",
        lambda *row, test, arm: _posthog(
            *row, "$feature_flag_called", {"$feature_flag": test, "$feature_flag_response": arm}
        ),
        lambda *row, amount: _posthog(*row, "order", {"revenue": amount}),
    ),
    "posthog's own events": (
        "posthog",
        "properties.revenue",
        lambda *row, test, arm: _posthog(*row, "saw it", {f"$feature/{test}": arm}),
        lambda *row, amount: _posthog(*row, "order", {"revenue": amount}),
    ),
    "statsig": (
        "statsig",
        "value",
        lambda *row, test, arm: _statsig(
            *row, "statsig::experiment_exposure", metadata={"config": test, "experimentGroupName": arm}
        ),
        lambda *row, amount: _statsig(*row, "order", value=str(amount)),
    ),
    "optimizely": (
        "optimizely",
        "value",
        lambda *row, test, arm: _optimizely(*row, experiment_id=test, variation_id=arm, is_holdback=False),
        lambda *row, amount: _optimizely(*row, event_name="order", value=amount),
    ),
}


def export(form, units, log):
    """With a second experiment, and where the vendor has a key for that, orders that are sent twice."""
    preset, _, exposure, order = FORMS[form]
    tests = [(each, *pair) for each in units.itertuples() for pair in (("checkout", each.arm), ("search", "z"))]
    seen = [exposure(n, each.id, each.seen, test=test, arm=arm) for n, (each, test, arm) in enumerate(tests)]
    orders = [order(-1 - n, each.id, each.at, amount=each.amount) for n, each in enumerate(log.itertuples())]
    return [*seen, *orders, *orders[: 0 if preset == "ga4" else 50]]


def export_spec(form, path, **keys):
    preset, amount, *_ = FORMS[form]
    source = {"path": str(path), "preset": preset}
    return {
        "units": {**source, "experiment": "checkout"},
        "events": {"log": {**source}},
        "control": "a",
        "metrics": {"y": REVENUE | {"column": amount, "where": "event = 'order'"}},
        **keys,
    }
