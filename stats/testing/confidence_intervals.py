"""The few numbers from which a comparison's test, and its intervals at any level, follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import covariance, satterthwaite, standard_error
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.p_values import critical_value, two_sided_p

Bounds = tuple[float, float]


class Inference(ABC):
    """A two-sided test of a comparison, and intervals that leave out zero just when it rejects."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def p_value(self) -> float: ...

    @property
    @abstractmethod
    def rises(self) -> bool: ...

    @abstractmethod
    def effect_bounds(self, alpha: float) -> Bounds: ...

    @abstractmethod
    def lift_bounds(self, alpha: float) -> Bounds | None:
        """None if they are unbounded."""

    @property
    def z(self) -> float:
        """The normal score with the same p-value."""
        return abs(float(special.ndtri(self.p_value / 2))) * (1 if self.rises else -1)

    def one_sided_p(self, *, rise: bool) -> float:
        return self.p_value / 2 if self.rises == rise else 1 - self.p_value / 2


@dataclass(frozen=True)
class Uncertainty(Inference):
    """`noise` is the baseline's variance over its square, and `shared` its covariance with the lift, over itself."""

    name = "welch"

    t: float
    dof: float
    effect: float
    se: float
    lift: float | None = None
    lift_se: float = 0.0
    shared: float = 0.0
    noise: float = 0.0

    @classmethod
    def of(cls, arms: Sequence[Moments], comparison: Comparison) -> Uncertainty:
        """For a comparison whose difference has a positive variance."""
        difference, effect, lift = comparison.difference, comparison.effect, comparison.lift
        t, dof = difference.value / standard_error(arms, difference), satterthwaite(arms, difference, comparison.dof)
        se = standard_error(arms, effect)
        if lift is None:
            return cls(t, dof, effect.value, se)
        _, (shared, noise) = covariance(arms, [lift, comparison.baseline.times(1 / comparison.baseline.value)])
        return cls(t, dof, effect.value, se, lift.value, standard_error(arms, lift), float(shared), float(noise))

    @property
    def p_value(self) -> float:
        return two_sided_p(self.t, self.dof)

    @property
    def rises(self) -> bool:
        return self.t >= 0

    def effect_bounds(self, alpha: float) -> Bounds:
        reach = critical_value(alpha, self.dof) * self.se
        return self.effect - reach, self.effect + reach

    def lift_bounds(self, alpha: float) -> Bounds | None:
        """Fieller's interval: the lifts that a test at this level accepts.

        It tends to lift ± t × se, but keeps its coverage where the control mean is noisy, and it leaves out zero
        exactly when the test of the difference rejects.
        """
        square = critical_value(alpha, self.dof) ** 2
        shared, room = square * self.shared, 1 - square * self.noise
        if self.lift is None or not self.lift_se or room <= 0:
            return None
        half = np.sqrt(shared**2 + room * square * self.lift_se**2)
        return float(self.lift - (shared + half) / room), float(self.lift - (shared - half) / room)
