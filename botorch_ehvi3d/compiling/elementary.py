"""exp, log and the normal's tail on `Lanes`, to within a few roundings.

`tools/fit_polynomials.py` makes the coefficients, which start with the constant.
"""

import math

from botorch_ehvi3d.compiling.kernels import inlined
from botorch_ehvi3d.compiling.lanes import (
    Lanes,
    exponent_of,
    fma,
    larger,
    polynomial,
    power_of_two,
    rint,
    select,
    smaller,
)

LN2 = math.log(2)
LOG2E = math.log2(math.e)
# Deviations from the mean past which `mills` would overflow.
FAR = 1e25

# (2^x - 1) / x for |x| <= 1/2; log((1 + t) / (1 - t)) / t in powers of t^2; and the
# mean excess of a standard normal over u >= 0, as a ratio.
_EXP2 = (
    0.6931471805599453,
    0.24022650695910097,
    0.0555041086648212,
    0.009618129107607093,
    0.0013333558146542018,
    0.00015403530441442489,
    1.5252733689548981e-05,
    1.3215442744591093e-06,
    1.0178126644092902e-07,
    7.072558083088844e-09,
    4.444680537296411e-10,
)
_LOG = (
    2.0,
    0.6666666666666765,
    0.39999999999301633,
    0.2857142876078533,
    0.22222197042766706,
    0.18183632376420403,
    0.15312510934176085,
    0.14809877556064768,
)
_EXCESS_TOP = (
    705484.3966531873,
    943106.48728367,
    636529.8877819447,
    278124.2586513062,
    85738.41759687505,
    19241.81848555413,
    3142.259500773346,
    361.4657730770955,
    26.83433969260114,
    1.0,
)
_EXCESS_BOTTOM = (
    884193.5679809366,
    1584696.5957271974,
    1398691.282691147,
    790279.1707269044,
    314481.1414072418,
    91861.92945202753,
    19958.750051708284,
    3195.9281799437804,
    363.4657730782515,
    26.834339692599,
    1.0,
)
_LOG2_PEAK_DENSITY = -0.5 * math.log2(2 * math.pi)
_SQRT2 = math.sqrt(2)


@inlined
def split_exp2(x: Lanes) -> tuple[Lanes, Lanes]:
    """A mantissa near 1 and a whole n, with 2^x = mantissa 2^n, for any finite x."""
    n = rint(x)
    rest = x - n
    return fma(polynomial(rest, _EXP2), rest, 1.0), n


@inlined
def exp2(x: Lanes) -> Lanes:
    """It is 0 where it would be subnormal, and infinite from 2^1023.5."""
    mantissa, n = split_exp2(smaller(1024.0, larger(-1100.0, x)))
    return mantissa * power_of_two(n)


@inlined
def small_expm1(x: Lanes) -> Lanes:
    """exp(x) - 1 for |x| <= 1/3."""
    return x * LOG2E * polynomial(x * LOG2E, _EXP2)


@inlined
def log(x: Lanes) -> Lanes:
    """For x between 2^-1022 and 2^1022."""
    n = exponent_of(x * _SQRT2)
    mantissa = x * power_of_two(-n)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(n, LN2, t * polynomial(t * t, _LOG))


@inlined
def split_density(u: Lanes) -> tuple[Lanes, Lanes]:
    """The standard normal's density, as `split_exp2` gives it."""
    return split_exp2(fma(u * u, -0.5 * LOG2E, _LOG2_PEAK_DENSITY))


@inlined
def mills(u: Lanes) -> tuple[Lanes, Lanes]:
    """Mills' ratio R(|u|) with the sign of u, and 1 - |u| R(|u|), for |u| <= `FAR`.

    With the mean excess r = 1 / R - u = P / Q, they are Q / (u Q + P) and
    P / (u Q + P). All coefficients are positive, so nothing cancels.
    """
    top = polynomial(abs(u), _EXCESS_TOP)
    bottom = polynomial(abs(u), _EXCESS_BOTTOM)
    scale = 1.0 / fma(abs(u), bottom, top)
    return select(u < 0.0, -bottom, bottom) * scale, top * scale
