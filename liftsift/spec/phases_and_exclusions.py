"""Models of periods within an experiment: the phases of a ramp, and the days that are excluded."""

from typing import Annotated

from pydantic import Field

from liftsift.spec.parsing.field_types import DateOrTime, Proportion, Section, Text

MAX_VARIANTS, MAX_PHASES = 100, 60

Allocation = Annotated[dict[Text, Annotated[Proportion, Field(ge=0)]], Field(max_length=MAX_VARIANTS)]


class Phase(Section):
    """One phase of a ramp: the traffic split for units that enter from `start` until the next phase starts."""

    start: DateOrTime
    """When the phase starts."""
    allocation: Allocation
    """Each variant's planned weight. A variant that is not listed gets no units in this phase."""


class Period(Section):
    """A period whose events are left out."""

    start: DateOrTime
    """When the period starts."""
    end: DateOrTime | None = None
    """When the period ends. A date includes that whole day. The default is the end of the day of `start`."""
