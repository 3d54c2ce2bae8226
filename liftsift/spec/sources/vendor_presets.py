"""Describes the raw exports of analytics vendors: where each keeps its ids, timestamps, events and exposures."""

from dataclasses import dataclass
from typing import Literal

PresetName = Literal["ga4", "segment", "snowplow", "amplitude", "mixpanel", "posthog", "statsig", "optimizely"]
Paths = tuple[str, ...]
"""Columns or dotted paths. Where they are alternatives for one value, a row uses the first that it has."""

EVENT, VARIANT = "event", "variant"


@dataclass(frozen=True)
class Exposure:
    """One way in which a vendor's export records that a unit was exposed to an experiment."""

    events: tuple[str, ...]
    """The names of the events that are exposures. If empty, any event can be one. Case and underscores are ignored."""
    experiment: Paths
    """Where the experiment's name is. If empty, the name is part of the variant's path or value."""
    variant: Paths
    """Where the variant's name is. A {} in a path stands for the experiment's name."""
    joined: bool = False
    """Whether the variant's value has the form tool-experiment-variant."""
    unless: Paths = ()
    """Flags that, if set, mean that the row is not an exposure."""


@dataclass(frozen=True)
class Preset:
    """The layout of one vendor's export. `id`, `time` and `unique` name columns of the export or of `columns`."""

    marks: tuple[Paths, ...]
    """Sets of columns by which to recognise the export. It has every column of at least one set."""
    id: str
    time: str
    unique: Paths
    columns: dict[str, Paths]
    """The columns that the preset adds, each with the paths that it may be read from."""
    exposures: tuple[Exposure, ...]
    """The ways in which exposures may be recorded, in the order to try them."""
    anonymous: str | None = None
    """The column that identifies a visitor before they log in."""
    anonymous_prefix: str = ""
    """What `id` may have in front of that column's value, until the login."""
    outside: str | None = None
    """A regular expression for what stands in place of a variant for a unit that is outside the experiment."""
    off: str | None = None
    """The same for a flag with several variants, though it is a variant of a flag that is only on or off."""
    unit_type: str | None = None
    """The column of the exposures that names the kind of id that was randomised."""
    in_cents: Paths = ()
    """The amounts that are in hundredths of the currency."""
    amounts: Paths = ("properties.revenue",)
    """Where `liftsift init` looks for an event's monetary value."""
    folders: tuple[str, str] | None = None
    """The folder of the exposures and the folder of the events, if the export keeps them apart."""


def _combine_paths(prefixes: Paths, *names: str) -> Paths:
    """Return every path made of one of the prefixes followed by one of the names."""
    return tuple(f"{prefix}{name}" for prefix in prefixes for name in names)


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
                ("Experiment Viewed",),
                _combine_paths(
                    ("properties.", ""), "experiment_id", "experimentId", "experiment_name", "experimentName"
                ),
                _combine_paths(("properties.", ""), "variation_name", "variationName", "variation_id", "variationId"),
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
                _combine_paths(
                    _combine_paths(("contexts_com_optimizely_optimizelyx_summary_1",), ".{}.", "_0_0.{}."),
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
                _combine_paths(("event_properties.",), "[Experiment] Flag Key", "flag_key"),
                _combine_paths(("event_properties.",), "[Experiment] Variant", "variant"),
            ),
            Exposure(
                ("[Experiment] Assignment",),
                (),
                ('event_properties."[Experiment] {}.variant"', 'event_properties."{}.variant"'),
            ),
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
            "$device_id": ("device_id", "properties.$device_id"),
            EVENT: ("event", "event_name"),
        },
        exposures=(Exposure(("$experiment_started",), ("properties.Experiment name",), ("properties.Variant name",)),),
        anonymous="$device_id",
        anonymous_prefix="$device:",
    ),
    "posthog": Preset(
        marks=(("distinct_id", "event", "timestamp", "properties"),),
        id="distinct_id",
        time="timestamp",
        unique=("uuid", EVENT, "timestamp", "distinct_id"),
        columns={"uuid": ("uuid",), "$device_id": ("properties.$device_id", "properties.$anon_distinct_id")},
        exposures=(
            Exposure(
                ("$feature_flag_called", "$experiment_exposure"),
                ("properties.$feature_flag",),
                ("properties.$feature_flag_response",),
            ),
            Exposure((), (), ("properties.$feature/{}",)),
        ),
        anonymous="$device_id",
        outside="holdout-[0-9]+",
        off="false",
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
        outside="targetingGate|inlineTargetingRules|layerAssignment|prestart|(.*:)?override|disabled|error",
        unit_type="unit_type",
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
        in_cents=("revenue",),
        folders=("type=decisions", "type=events"),
    ),
}
