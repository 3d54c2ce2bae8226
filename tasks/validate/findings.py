"""What a check measured, the limits that the measurement must meet, and how a problem could bias the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from liftsift.results import DailyCount
from liftsift.spec.fixes import SpecFix

Severity = Literal["critical", "warning"]


@dataclass(frozen=True)
class Limit:
    """A measured value, and the range that it must lie in. A value of None is outside any range.

    Breaking a critical limit fails the check and makes the readout invalid. Breaking any other is a warning.
    """

    value: float | None
    severity: Severity = "warning"
    low: float | None = None
    high: float | None = None
    strict_low: bool = False
    strict_high: bool = False


@dataclass(frozen=True)
class PossibleBias:
    """A data-quality problem that could account for a verdict.

    The decide stage makes the verdict again, either with the finding's spec fixes applied or with `relative_bias` taken
    off the effect, and withholds the verdict if it changes.
    """

    cause: str
    """A complete sentence that says what may be wrong."""
    metrics: Sequence[str] | None = None
    """The metrics that are affected, or None for all."""
    variants: Sequence[str] | None = None
    """The variants that are affected, or None for all."""
    relative_bias: float = 0.0
    """The size of the bias, if it is known, as a proportion of the control mean."""
    standard_errors: float = 0.0
    """By how many standard errors the confidence intervals may be too narrow on each side."""
    is_correctable: bool = True
    """False if neither a spec fix nor a known bias can undo the problem. Then no verdict stands."""
    advice: str = "Correct the data."
    """What to do, in complete sentences, where the finding has no spec fix."""
    can_hide_effect: bool = False
    """True if the problem could also explain a lack of effect, so that it is reported with undecided verdicts too."""

    @property
    def has_known_size(self) -> bool:
        return bool(self.relative_bias or self.standard_errors)

    @classmethod
    def from_misread_rows(cls, cause: str, advice: str) -> "PossibleBias":
        """Return the bias from misreading what a row is, which can hide an effect as well as create one."""
        return cls(cause, is_correctable=False, advice=advice, can_hide_effect=True)


@dataclass(frozen=True)
class Finding:
    """One check's measurement, before its limits are applied to give it a status."""

    name: str
    count: int
    """How many rows, units or other things the check counted. docs/checks.md says which, for each check."""
    limits: list[Limit]
    message: str
    """What was measured. It is shown whatever the status."""
    advice: str = ""
    """What to do, naming any spec fixes. It follows the message only if a limit is broken."""
    fixes: Sequence[SpecFix] = ()
    """Changes to the spec that would remove the problem."""
    possible_bias: PossibleBias | None = None
    daily_counts: Sequence[DailyCount] = ()
    """What the check counted by day, for the report's charts."""

    @classmethod
    def from_problems(
        cls,
        name: str,
        problems: Sequence[str],
        pass_message: str,
        advice: str = "",
        fixes: Sequence[SpecFix] = (),
        possible_bias: PossibleBias | None = None,
    ) -> "Finding":
        """Return a finding that warns of the problems, each given as a sentence, or that passes if there are none."""
        message = " ".join(problems) or pass_message
        limits = [must_be_zero(len(problems))]
        return cls(name, len(problems), limits, message, advice, fixes, possible_bias if problems else None)


def must_be_zero(count: float, severity: Severity = "warning") -> Limit:
    """Return a limit that is broken by any count above zero."""
    return Limit(count, severity, high=0)
