"""The compiled form of `normal`: a stretch's mass and ramp, with their slopes.

Far in a tail these underflow, so each comes as a `Wide` number: its value, its slopes
by the mean and by the deviation, and a whole power of two that multiplies all three.
"""

import math
from typing import Final, TypeAlias

import numpy as np

from botorch_ehvi3d.compiling import elementary
from botorch_ehvi3d.compiling.elementary import FAR, LOG2E, mills, small_expm1
from botorch_ehvi3d.compiling.kernels import helper, inlined
from botorch_ehvi3d.compiling.lanes import (
    Lanes,
    any_of,
    exponent_of,
    larger,
    power_of_two,
    select,
    smaller,
    spread,
)

Wide: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
VALUE: Final = 0
BY_MEAN: Final = 1
BY_STD: Final = 2
EXPONENT: Final = 3
# The mean, the deviation and its inverse, which is 0 for a known value; and the warp's
# sign with the mean of exp(sign Z).
Normal: TypeAlias = tuple[Lanes, Lanes, Lanes, float, Lanes]
MEAN: Final = 0
STD: Final = 1
# A point: in deviations from the mean, its split density, `mills`, and the mean's lead.
End: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

# The power of two of a 0, below that of any density.
NOTHING = -(FAR**2.2)
# Four Gauss-Legendre nodes are exact to rounding where the exponent varies this little.
_NARROW = 0.1
_NODES, _WEIGHTS = (tuple(x / 2) for x in np.polynomial.legendre.leggauss(4))
# Below this relative gain, a log-normal's two terms lose more than the trapezoid rule.
_SLIGHT = 6e-6


@helper
def make_normal(mean: Lanes, std: Lanes, sign: float) -> Normal:
    forward = elementary.exp2(LOG2E * (sign * mean + 0.5 * std * std))
    return mean, abs(std), select(std > 1e-300, 1.0 / std, 0.0), sign, forward


@inlined
def make_end(normal: Normal, point: float, is_passed_if_met: bool) -> End:
    mean, _, rate, _, _ = normal
    lead = mean - point
    is_passed = lead >= 0.0 if is_passed_if_met else lead > 0.0
    z = smaller(FAR, larger(-FAR, -lead * rate))
    z = select(rate == 0.0, select(is_passed, -FAR, FAR), z)
    density, n = elementary.split_density(z)
    ratio, remainder = mills(z)
    return z, density, n, ratio, remainder, lead


@inlined
def integrate_stretch(
    normal: Normal, a: End, b: End, width: float, room: float, reach: float
) -> Wide:
    """P(a < Z <= b) if `reach` is 0, and else the ramp E[(y - y(a)) 1(a < Z <= b)].

    `width` is b - a, `room` is y(b) - y(a), and `reach` is the warp's slope at a.

    With u and v the ends in deviations, P(Z > u) = 1(u < 0) + phi(u) R(u) for `mills`'
    signed R, so the ones cancel exactly and only small tails are subtracted. A slope by
    the mean is one by the ends, and that by the deviation is std times the second by
    the mean, as a normal obeys the heat equation. With D = E[y'(Z) 1(a < Z <= b)],

        d ramp / d mean = D - room phi(v) / std,
        d ramp / d std = sign std D + y'(a) phi(u) - y'(b) phi(v) - room v phi(v) / std.
    """
    _, std, rate, sign, forward = normal
    u, density_a, exponent_a, ratio_a, remainder_a, lead = a
    v, density_b, exponent_b, ratio_b, remainder_b, _ = b
    is_inside = (u < 0.0) & (v >= 0.0)
    exponent = select(is_inside, 0.0, larger(exponent_a, exponent_b))
    at_a = density_a * power_of_two(exponent_a - exponent)
    at_b = density_b * power_of_two(exponent_b - exponent)
    mass = select(is_inside, 1.0, 0.0) + (at_a * ratio_a - at_b * ratio_b)
    span, room = (width, room) if room < math.inf else (0.0, 0.0)
    if reach == 0.0:
        value = mass
        by_mean = (at_a - at_b) * rate
        by_std = (at_a * u - at_b * v) * rate
    else:
        value = std * (at_a * remainder_a - at_b * remainder_b) - span * at_b * ratio_b
        value += select(is_inside, lead, 0.0)
        by_mean = mass
        by_std = at_a - at_b
        drop = room * at_b * rate
        if sign != 0.0:
            # D is the mass under a mean moved by sign std^2, which shares the density.
            tilt = sign * std
            at_a = reach * at_a
            at_b *= max(reach + sign * room, 0.0)
            scale = power_of_two(smaller(1023.0, -exponent))
            peak = select((u - tilt < 0.0) & (v - tilt >= 0.0), forward * scale, 0.0)
            ratio, remainder = mills(u - tilt)
            by_mean = peak + at_a * ratio
            tilted = peak * (lead + tilt * std) + std * at_a * remainder
            if room > 0.0:
                ratio, remainder = mills(v - tilt)
                by_mean -= at_b * ratio
                tilted -= at_b * (std * remainder + span * ratio)
            slight = 0.5 * (reach * value + tilted)
            is_slight = value < _SLIGHT * mass
            value = select(is_slight, slight, sign * (by_mean - reach * mass))
            by_std = tilt * by_mean + (at_a - at_b)
        by_mean = by_mean - drop
        by_std = by_std - drop * v
    result = value, by_mean, by_std, exponent
    if width < math.inf and any_of(width * rate < _NARROW):
        return _refine(result, normal, a, width, reach)
    return result


@helper
def _refine(result: Wide, normal: Normal, a: End, width: float, reach: float) -> Wide:
    """By quadrature where the stretch is so narrow that its ends cancel.

    The density's log has the slopes z / std and (z^2 - 1) / std.
    """
    _, std, rate, sign, _ = normal
    u, density, exponent, _, _, _ = a
    span = width * rate
    is_narrow = (span * (1.0 + abs(u) + abs(sign) * std) < _NARROW) & (rate > 0.0)
    if not any_of(is_narrow):
        return result
    value = by_mean = by_std = spread(0.0)
    for i in range(len(_NODES)):
        share = 0.5 + _NODES[i]
        height = 1.0
        if reach != 0.0:
            height = share * width
            height = reach * sign * math.expm1(sign * height) if sign else height
        x = share * span
        term = (1.0 + small_expm1(-x * (u + 0.5 * x))) * (_WEIGHTS[i] * height)
        value += term
        by_mean += term * (u + x)
        by_std += term * ((u + x) * (u + x) - 1.0)
    scale = density * span
    return (
        select(is_narrow, scale * value, result[VALUE]),
        select(is_narrow, scale * rate * by_mean, result[BY_MEAN]),
        select(is_narrow, scale * rate * by_std, result[BY_STD]),
        select(is_narrow, exponent, result[EXPONENT]),
    )


@helper
def mass_between(normal: Normal, a: End, b: End, width: float) -> Wide:
    return integrate_stretch(normal, a, b, width, 0.0, 0.0)


@inlined
def add(x: Wide, y: Wide, weight: float) -> Wide:
    """x + weight y."""
    exponent = larger(x[EXPONENT], y[EXPONENT])
    p = power_of_two(x[EXPONENT] - exponent)
    q = weight * power_of_two(y[EXPONENT] - exponent)
    value = p * x[VALUE] + q * y[VALUE]
    by_mean = p * x[BY_MEAN] + q * y[BY_MEAN]
    by_std = p * x[BY_STD] + q * y[BY_STD]
    return value, by_mean, by_std, exponent


@inlined
def normalize(x: Wide) -> Wide:
    """The same number, with a value from 1 to 2 unless it is 0."""
    value, by_mean, by_std, exponent = x
    n = exponent_of(value)
    is_zero = value <= 0.0
    scale = select(is_zero, 0.0, power_of_two(-n))
    exponent = select(is_zero, NOTHING, exponent + n)
    return scale * value, scale * by_mean, scale * by_std, exponent
