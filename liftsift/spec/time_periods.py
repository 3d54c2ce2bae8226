"""Stretches of an experiment's time: the phases of its allocation, and those that are left out."""

from typing import Annotated

from pydantic import Field

from liftsift.spec.parsing.field_types import Moment, Section, Share, Text

MOST_VARIANTS, MOST_PHASES = 100, 60

Allocation = Annotated[dict[Text, Annotated[Share, Field(ge=0)]], Field(max_length=MOST_VARIANTS)]


class Phase(Section):
    """A planned split, which holds for the units that enter until the next phase starts."""

    start: Moment
    allocation: Allocation
    """Each variant's planned weight. One that is not named takes no units."""


class Period(Section):
    start: Moment
    end: Moment | None = None
    """A date means through the end of that day. The default is the end of the day of `start`."""
