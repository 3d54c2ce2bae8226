"""Vendors' raw exports. Where a part has several paths, a row's value is the first that it has."""

from dataclasses import dataclass
from typing import Literal

PresetName = Literal["ga4", "segment", "snowplow", "amplitude", "mixpanel", "posthog", "statsig", "optimizely"]
Paths = tuple[str, ...]

EVENT, VARIANT = "event", "variant"


@dataclass(frozen=True)
class Exposure:
    """Rows of one of some `events`, or of any, that name the `experiment` and are not ruled out by the flag `unless`.

    A {} in a path of `variant` stands for the experiment. One that is `joined` reads tool-experiment-variant.
    """

    events: tuple[str, ...]
    experiment: Paths
    variant: Paths
    joined: bool = False
    unless: Paths = ()


@dataclass(frozen=True)
class Preset:
    """`id`, `time` and `unique` name real columns, or the preset's own `columns`. An export has all of some `marks`.

    `anonymous` is the id that stands in before a login, and `exposures` are tried in order.
    """

    marks: tuple[Paths, ...]
    id: str
    time: str
    unique: Paths
    columns: dict[str, Paths]
    exposures: tuple[Exposure, ...]
    anonymous: str | None = None
    amounts: Paths = ("properties.revenue",)
    """Where `init` looks for an event's worth."""
    folders: tuple[str, str] | None = None
    """Those of the exposures and of the events, where an export keeps them apart."""


def _each(parents: Paths, *names: str) -> Paths:
    return tuple(f"{parent}{name}" for parent in parents for name in names)


PRESETS: dict[PresetName, Preset] = {
    "ga4": Preset(
        marks=(("user_pseudo_id", "event_timestamp", "event_name"),),
        id="user_pseudo_id",
        time="event_timestamp",
        unique=(),
        columns={EVENT: ("event_name",)},
        exposures=(
            Exposure(("experience_impression",), (), ("event_params.exp_variant_string",), joined=True),
            Exposure((), (), ("user_properties.firebase_exp_{}", "user_properties.{}")),
        ),
        amounts=("event_params.value", "ecommerce.purchase_revenue"),
    ),
    "segment": Preset(
        marks=(("messageId", "timestamp", "type"), ("anonymous_id", "received_at", "timestamp")),
        id="userId or anonymousId",
        time="timestamp",
        unique=("messageId",),
        columns={
            "userId or anonymousId": ("userId", "user_id", "anonymousId", "anonymous_id"),
            "anonymousId": ("anonymousId", "anonymous_id"),
            "messageId": ("messageId", "id"),
            EVENT: ("event_text", "event"),
        },
        exposures=(
            Exposure(
                ("Experiment Viewed", "experiment_viewed"),
                _each(("properties.", ""), "experiment_id", "experimentId", "experiment_name", "experimentName"),
                _each(("properties.", ""), "variation_name", "variationName", "variation_id", "variationId"),
            ),
        ),
        anonymous="anonymousId",
        amounts=("properties.revenue", "properties.total", "revenue", "total"),
    ),
    "snowplow": Preset(
        marks=(("domain_userid", "derived_tstamp", "event_id"), ("domain_userid", "collector_tstamp", "event_id")),
        id="domain_userid",
        time="derived_tstamp",
        unique=("event_id",),
        columns={"derived_tstamp": ("derived_tstamp", "collector_tstamp"), EVENT: ("se_action", "event_name", "event")},
        exposures=(
            Exposure(
                (),
                (),
                _each(
                    _each(("contexts_com_optimizely_optimizelyx_summary_1",), ".{}.", "_0_0.{}."),
                    *("variationName", "variation_name", "variationId", "variation_id", "variation"),
                ),
            ),
        ),
        amounts=("tr_total", "se_value"),
    ),
    "amplitude": Preset(
        marks=(("event_type", "event_time", "amplitude_id"), ("event_type", "event_time", "event_properties")),
        id="user_id or device_id",
        time="event_time",
        unique=("$insert_id", "device_id"),
        columns={
            "user_id or device_id": ("user_id", "device_id"),
            "device_id": ("device_id", "user_id"),
            "$insert_id": ("$insert_id", "insert_id", "uuid"),
            EVENT: ("event_type",),
        },
        exposures=(
            Exposure(
                ("[Experiment] Exposure", "$exposure"),
                _each(("event_properties.",), "[Experiment] Flag Key", "flag_key"),
                _each(("event_properties.",), "[Experiment] Variant", "variant"),
            ),
            Exposure(("[Experiment] Assignment",), (), ('event_properties."[Experiment] {}.variant"',)),
            Exposure((), (), ("user_properties.[Experiment] {}",)),
        ),
        anonymous="device_id",
        amounts=("event_properties.$revenue", "event_properties.revenue"),
    ),
    "mixpanel": Preset(
        marks=(("event", "properties.distinct_id", "properties.time"), ("event_name", "distinct_id", "time")),
        id="distinct_id",
        time="time",
        unique=(EVENT, "distinct_id", "time", "$insert_id"),
        columns={
            "distinct_id": ("distinct_id", "properties.distinct_id"),
            "time": ("time", "properties.time"),
            "$insert_id": ("insert_id", "properties.$insert_id"),
            EVENT: ("event", "event_name"),
        },
        exposures=(Exposure(("$experiment_started",), ("properties.Experiment name",), ("properties.Variant name",)),),
    ),
    "posthog": Preset(
        marks=(("distinct_id", "event", "timestamp", "properties"),),
        id="distinct_id",
        time="timestamp",
        unique=("uuid", EVENT, "timestamp", "distinct_id"),
        columns={"uuid": ("uuid",)},
        exposures=(
            Exposure(("$feature_flag_called",), ("properties.$feature_flag",), ("properties.$feature_flag_response",)),
            Exposure((), (), ("properties.$feature/{}",)),
        ),
    ),
    "statsig": Preset(
        marks=(("eventName", "timestamp"), ("stable_id", "event_name"), ("unit_id", "experiment_group")),
        id="userID or stableID",
        time="timestamp",
        unique=("timeUUID",),
        columns={
            "userID or stableID": (
                *("userID", "user.userID", "user_id", "unit_id"),
                *("stable_id", "user.customIDs.stableID"),
            ),
            "stableID": ("stable_id", "user.customIDs.stableID"),
            "timestamp": ("first_exposure_utc", "timestamp"),
            "timeUUID": ("timeUUID",),
            EVENT: ("eventName", "event_name"),
        },
        exposures=(
            Exposure(("statsig::experiment_exposure",), ("metadata.config",), ("metadata.experimentGroupName",)),
            Exposure(("statsig::config_exposure",), ("metadata.config",), ("metadata.ruleID",)),
            Exposure((), ("name",), ("experiment_group",)),
        ),
        anonymous="stableID",
        amounts=("value", "event_value"),
    ),
    "optimizely": Preset(
        marks=(("visitor_id", "uuid", "timestamp", "process_timestamp"), ("visitor_id", "variation_id", "is_holdback")),
        id="visitor_id",
        time="timestamp",
        unique=("uuid",),
        columns={"uuid": ("uuid",), EVENT: ("event_name", "event")},
        exposures=(Exposure((), ("experiment_id",), ("variation_id",), unless=("is_holdback",)),),
        amounts=("revenue", "value"),
        folders=("type=decisions", "type=events"),
    ),
}
