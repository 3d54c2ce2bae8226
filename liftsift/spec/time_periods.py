"""Models of periods within an experiment: the phases of a ramp, and the days that are excluded."""

from typing import Annotated

from pydantic import Field

from liftsift.spec.parsing.field_types import Moment, Section, Share, Text

MOST_VARIANTS, MOST_PHASES = 100, 60

Allocation = Annotated[dict[Text, Annotated[Share, Field(ge=0)]], Field(max_length=MOST_VARIANTS)]


class Phase(Section):
    """One phase of a ramp: the traffic split for units that enter from `start` until the next phase starts."""

    start: Moment
    """When the phase starts."""
    allocation: Allocation
    """Each variant's planned weight. A variant that is not listed gets no units in this phase."""


class Period(Section):
    """A period whose events are left out."""

    start: Moment
    """When the period starts."""
    end: Moment | None = None
    """When the period ends. A date includes that whole day. The default is the end of the day of `start`."""
