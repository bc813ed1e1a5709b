"""Options that never expire, on a price that follows a geometric Brownian motion.

The method is value matching and smooth pasting, as in Siddiqui and Maribu, "Investment and Upgrade
in Distributed Generation under Uncertainty" (2007).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from rov.errors import ValuationError


@dataclass(frozen=True)
class PerpetualOption:
    """The right to take `fixed + slope × price`, and `follow_on` with it, at any time.

    Attributes:
        threshold: The price at which to act, or None if acting never pays.
        exponent: While waiting, the value goes as the price to this power. It is negative for an
            option that waits for the price to fall.
    """

    fixed: float
    slope: float
    threshold: float | None
    exponent: float
    follow_on: "PerpetualOption | None" = None

    def payoff(self, price: ArrayLike) -> NDArray[np.float64]:
        """The value of acting at once."""
        later = 0.0 if self.follow_on is None else self.follow_on.value(price)
        return np.asarray(self.fixed + self.slope * np.asarray(price, dtype=float) + later)

    def is_due(self, price: ArrayLike) -> NDArray[np.bool_]:
        """Whether the price has reached the threshold."""
        if self.threshold is None:
            return np.zeros(np.shape(price), dtype=bool)
        reached = np.less_equal if self.exponent < 0 else np.greater_equal
        return np.asarray(reached(price, self.threshold))

    def value(self, price: ArrayLike) -> NDArray[np.float64]:
        """The value of acting when the price reaches the threshold."""
        if self.threshold is None:
            return np.zeros(np.shape(price))
        is_due = self.is_due(price)
        ratio = np.divide(price, self.threshold, out=np.ones(np.shape(price)), where=~is_due)
        waiting = self.payoff(self.threshold) * ratio**self.exponent
        return np.where(is_due, self.payoff(price), waiting)


@dataclass(frozen=True)
class Perpetual:
    """A market in which to value perpetual options. Rates are yearly and continuously compounded.

    The closed forms are those that Siddiqui and Maribu (2007) use.

    Examples:
        >>> import rov
        >>> market = rov.Perpetual(discount_rate=0.04, drift=0.0, volatility=0.2)
        >>> round(market.option(fixed=-1.0, slope=1.0).threshold, 6)
        2.0
    """

    discount_rate: float
    drift: float
    volatility: float

    def __post_init__(self) -> None:
        if not (0 < self.discount_rate < math.inf and 0 <= self.volatility < math.inf):
            raise ValuationError(
                "A perpetual option needs a positive discount rate and a volatility of at least 0."
            )
        if not -math.inf < self.drift < self.discount_rate:
            raise ValuationError(
                f"The drift, {self.drift:g}, must be below the discount rate, "
                f"{self.discount_rate:g}: otherwise waiting always pays and no threshold exists."
            )

    @property
    def exponents(self) -> tuple[float, float]:
        """The roots of σ²β(β − 1)/2 + drift × β = discount rate: one above 1, one below 0."""
        variance, rate = self.volatility**2, self.discount_rate
        log_drift = self.drift - variance / 2
        spread = math.sqrt(log_drift**2 + 2 * variance * rate) + abs(log_drift)
        # In this form nothing cancels as the volatility goes to 0, where a root is infinite.
        near = 2 * rate / spread if spread else math.inf
        far = spread / variance if variance else math.inf
        return (near, -far) if log_drift > 0 else (far, -near)

    def option(self, fixed: float, slope: float) -> PerpetualOption:
        """The option on a present value of `fixed + slope × price`."""
        rising, falling = self.exponents
        if fixed <= 0 and slope <= 0:
            return PerpetualOption(fixed, slope, None, rising)
        if fixed >= 0 and slope >= 0:
            return PerpetualOption(fixed, slope, 0.0, rising)
        exponent = rising if slope > 0 else falling
        return PerpetualOption(fixed, slope, -fixed / slope / (1 - 1 / exponent), exponent)

    def staged(self, fixed: float, slope: float, then: PerpetualOption) -> PerpetualOption | None:
        """An option that waits for the price to fall, and opens one that waits for it to rise.

        Returns:
            None if the second would be due as soon as the first was taken: they are then one step.
        """
        if then.exponent < 0 or slope + max(then.slope, 0) >= 0:
            raise ValuationError(
                "In a staged option the first step must lose more from a higher price than the "
                "second step gains."
            )
        if then.threshold is None:
            return self.option(fixed, slope)
        rising, falling = self.exponents
        if fixed <= 0:
            is_one_step = fixed + then.fixed > 0
            return None if is_one_step else PerpetualOption(fixed, slope, None, falling, then)
        upper = then.threshold
        if upper == 0:
            return None
        gain = float(then.payoff(upper)) - then.slope * upper / falling

        def mismatch(price: float) -> float:
            return fixed + (1 - 1 / falling) * slope * price + gain * (price / upper) ** rising

        # The mismatch is convex and positive at 0. Only its first root is a maximum of the value.
        lowest = upper * (1 - 1e-12)
        fall = -(1 - 1 / falling) * slope * upper
        if rising < math.inf and fall < gain * rising:
            lowest *= (fall / (gain * rising)) ** (1 / (rising - 1))
        if mismatch(lowest) >= 0:
            return None
        threshold = brentq(mismatch, 0, lowest, xtol=lowest * 1e-14)
        return PerpetualOption(fixed, slope, threshold, falling, then)
