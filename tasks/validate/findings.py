"""What a check measured, and the limits that the suite is to hold it to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from liftsift.spec.fixes import Mend

Severity = Literal["critical", "warning"]


@dataclass(frozen=True)
class Limit:
    """Breaking a critical limit fails the check and makes the readout invalid. A value of None breaks any limit."""

    value: float | None
    severity: Severity = "warning"
    low: float | None = None
    high: float | None = None
    strict_low: bool = False
    strict_high: bool = False


@dataclass(frozen=True)
class Suspicion:
    """A fault that could account for a verdict. The `cause` follows "because".

    It touches some `metrics` and `variants`, or all. The verdict is then made again: with the finding's mends, or with
    a `bias` of that share of the control mean taken off. Unless either `can_be_undone`, no verdict stands.
    `mend` says what to do, where no key of the spec would. One that `bears_on_any` verdict is told with every one.
    """

    cause: str
    metrics: Sequence[str] | None = None
    variants: Sequence[str] | None = None
    bias: float = 0.0
    can_be_undone: bool = True
    mend: str = "Mend the data"
    bears_on_any: bool = False

    @classmethod
    def of_any_verdict(cls, cause: str, mend: str) -> "Suspicion":
        """For rows that may not be what they are taken for, which can hide an effect as well as make one."""
        return cls(cause, can_be_undone=False, mend=mend, bears_on_any=True)


@dataclass(frozen=True)
class Finding:
    """`message` says what was measured. `advice` follows it when a limit is broken, and names any `mends`."""

    name: str
    count: int
    limits: list[Limit]
    message: str
    advice: str = ""
    mends: Sequence[Mend] = ()
    suspicion: Suspicion | None = None

    @classmethod
    def of_faults(
        cls,
        name: str,
        faults: Sequence[str],
        otherwise: str,
        advice: str = "",
        mends: Sequence[Mend] = (),
        suspicion: Suspicion | None = None,
    ) -> "Finding":
        """It warns of each fault, which is told in a sentence."""
        return cls(
            name,
            len(faults),
            [none_of(len(faults))],
            " ".join(faults) or otherwise,
            advice,
            mends,
            suspicion if faults else None,
        )


def none_of(count: float, severity: Severity = "warning") -> Limit:
    return Limit(count, severity, high=0)
