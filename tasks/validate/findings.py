"""What a check measured, and the limits that the suite is to hold it to."""

from dataclasses import dataclass
from typing import Literal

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
class Finding:
    """`message` says what was measured. `advice` follows it when a limit is broken."""

    name: str
    count: int
    limits: list[Limit]
    message: str
    advice: str = ""


def none_of(count: float, severity: Severity = "warning") -> Limit:
    return Limit(count, severity, high=0)
