"""The time-and-volume tariff: tangents to G, the bound from the mean and the peak alone."""

import math
from dataclasses import dataclass

from ....protocol.errors import TollcastError
from ..domain import not_negative, positive, require

SAFE_EXPONENT = 30  # beyond it, exp is worked with in logarithms


@dataclass(frozen=True)
class Tangent:
    """The charge a·T + b·V, in kbit, for T seconds and V kbit."""

    a: float
    b: float

    def per_second(self, mean: float) -> float:
        return self.a + self.b * mean


def log_mixture(share: float, z: float) -> float:
    """ln(1 + share·(exp(z) − 1)), without overflow or cancellation."""
    if not share:
        return 0.0
    if z > SAFE_EXPONENT:
        return z + math.log(share + (1 - share) * math.exp(-z))
    return math.log1p(share * math.expm1(z))


def bound(mean: float, peak: float, s: float, t: float) -> float:
    """G(m,h): no source with this mean and peak has a higher effective bandwidth."""
    positive(peak, "The peak rate")
    not_negative(mean, "The mean rate")
    not_negative(s, "s")
    positive(t, "t")
    require(mean <= peak, "The mean rate cannot be above the peak rate.")
    z = s * peak * t
    return peak * log_mixture(mean / peak, z) / z if z else mean


def tangent(declared: float, peak: float, s: float, t: float) -> Tangent:
    """The tariff of a customer who declares this mean."""
    height, z, share = bound(declared, peak, s, t), s * peak * t, declared / peak
    if not z:
        return Tangent(0.0, 1.0)
    weight = z * (share + (1 - share) * math.exp(-z))
    slope = -math.expm1(-z) / weight if weight else math.inf
    if math.isinf(slope):
        raise TollcastError(
            f"With s·peak·t = {z:g}, a declared mean of 0 has no finite price for volume. "
            "Declare a mean above 0."
        )
    return Tangent(max(height - declared * slope, 0.0), slope)
