"""The compiled form of `polar`, with one ray in each lane.

The table has a column for each side and a last one for the ray itself.
"""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.compiling import elementary
from botorch_ehvi3d.compiling.elementary import FAR, LN2, LOG2E, exp2, log
from botorch_ehvi3d.compiling.kernels import helper, inlined, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    Lanes,
    Table,
    any_of,
    as_table,
    fma,
    larger,
    power_of_two,
    read,
    select,
    smaller,
    spread,
    sqrt,
    write,
)
from botorch_ehvi3d.integrals.box_kernels import whole_mass
from botorch_ehvi3d.integrals.factors import LEAST_REACH
from botorch_ehvi3d.integrals.normal_kernels import make_normal

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES = tuple((_NODES + 1) / 2)
WEIGHTS = tuple(_WEIGHTS / 2)
# An objective is sure to reach this many deviations short of its mean.
SURE = 3.2
# The integral ends where the log of one survival function has fallen by this much.
FALL = 6.5
# A known output this many roundings short does not pass, and a stretch that is no
# longer, as where the front lies on a ceiling, is empty.
ROUNDINGS = 10.0
_EPS = sys.float_info.epsilon
_TINY = sys.float_info.min

# The rows. `_RATE` is the inverse deviation, but 0 where the side is sure.
_STEP, _BASE, _MEAN, _STD, _GIVEN_STD, _RATE, _Z, _NOW = range(8)
_OWN_MEAN, _OWN_STD, _BY_MEAN, _BY_STD, _FIRST, _LAST = range(8, 14)
# These have a row for each node: a side's deviations, their slope, and its hazard. In
# the ray's own column they are the node's place and its term.
_PLACE, _STEEP, _TERM, NUM_ROWS = (14 + i * len(NODES) for i in range(4))


@kernel
def bound_rays(
    moments: tuple, sides: NDArray, rays: tuple, room: NDArray, logs: NDArray
) -> None:
    """Logs that no ray's integral exceeds, at a twentieth of its cost.

    With y = z + 1.3, -log P(Z > z) >= 0.33 (y+)^2 + 0.165 ((y - 3.83)+)^2. A concave
    warp lies below its tangent, and a convex one is left out. The log of the integrand
    is then below a concave function, and so below any tangent to that.
    """
    mean, std = moments
    origin, steps, reach = rays
    table = as_table(room)
    k = len(sides)
    m = len(origin)
    for c in range(len(mean)):
        for i in range(k):
            side = sides[i]
            base = sides[i].shift + origin[sides[i].objective]
            centre = side.turn * mean[c, side.output]
            own = std[c, side.output]
            own = max(own, _EPS * abs(centre) + _TINY**0.125)
            if side.sign < 0.0:
                slope = math.exp(min(-centre - own, 300.0))
                centre = side.offset - slope * (1 + own)
                own = max(slope * own, _TINY**0.125)
            onset = max(centre - 1.3 * own, side.bottom)
            onset += 8 * _EPS * (abs(onset) + abs(base))
            table[_MEAN, i] = spread(onset - base if side.sign <= 0.0 else math.inf)
            table[_RATE, i] = spread(1 / own)
            table[_BASE, i] = spread(side.top - base)
        for first in range(0, len(reach), WIDTH):
            start = read(reach, first)
            s = spread(math.inf)
            last = spread(math.inf)
            for i in range(k):
                step = table[_STEP, i] = read(steps[sides[i].objective], first)
                s = smaller(s, (table[_MEAN, i] + 1.0 / table[_RATE, i]) / step)
                last = smaller(last, table[_BASE, i] / step)
            s = larger(larger(smaller(s, last), start), _TINY**0.25)
            for is_final in (False, True):
                fall = spread(0.0)
                hazard = (1 - m) / s
                bend = (m - 1) / (s * s)
                for i in range(k):
                    rate = table[_STEP, i] * table[_RATE, i]
                    y = larger(
                        0.0, (s * table[_STEP, i] - table[_MEAN, i]) * table[_RATE, i]
                    )
                    far = larger(0.0, y - 3.83)
                    fall += 0.33 * y * y + 0.165 * far * far
                    hazard += rate * (0.66 * y + 0.33 * far)
                    bend += select(y > 0.0, 0.66 * rate * rate, 0.0)
                if not is_final:
                    # Towards the middle of the mass, where the tangent is the closest.
                    s += larger(0.0, -hazard) / bend + 1.0 / (abs(hazard) + sqrt(bend))
            room_left = larger(last - start, 2 * _EPS * start + 2 * _TINY**0.25)
            length = smaller(1.0 / abs(hazard), room_left)
            rise = hazard * select(hazard > 0.0, s - start, s - start - room_left)
            bound = (m - 1) * log(s) + log(1.02 * m * length) + rise - fall
            write(logs[c], first, select(abs(bound) < math.inf, bound, math.inf))


@kernel
def integrate_rays(
    moments: tuple,
    sides: NDArray,
    rays: tuple,
    room: NDArray,
    flat: NDArray,
    pairs: NDArray,
    logs: NDArray,
    slopes: NDArray,
) -> None:
    """At the flat indices `pairs` of `logs`. `flat` is `room` as a matrix."""
    mean, std = moments
    origin, steps, reach = rays
    table = as_table(room)
    k = len(sides)
    o = mean.shape[1]
    w = len(reach)
    with_slopes = len(slopes) > 0
    for first in range(0, len(pairs), WIDTH):
        for lane in range(WIDTH):
            c, ray = divmod(pairs[min(first + lane, len(pairs) - 1)], w)
            flat[_STEP, k * WIDTH + lane] = reach[ray]
            for i in range(k):
                side = sides[i]
                place = i * WIDTH + lane
                flat[_STEP, place] = steps[side.objective, ray]
                flat[_MEAN, place] = side.turn * mean[c, side.output]
                flat[_GIVEN_STD, place] = std[c, side.output]
        # 0, or NaN once a number is not finite. Adding it spoils that lane's value.
        doubt = spread(0.0)
        for i in range(k):
            least = _EPS * abs(table[_MEAN, i]) + _TINY**0.125
            table[_STD, i] = larger(least, table[_GIVEN_STD, i])
            table[_BASE, i] = spread(sides[i].shift + origin[sides[i].objective])
            doubt += 0.0 * (table[_MEAN, i] + table[_STD, i])
        table[_BASE, k] = doubt + _integrate(table, sides, len(origin), with_slopes)
        for lane in range(min(WIDTH, len(pairs) - first)):
            c, ray = divmod(pairs[first + lane], w)
            logs[c, ray] = flat[_BASE, k * WIDTH + lane]
            if with_slopes:
                for i in range(k):
                    j = sides[i].output
                    place = i * WIDTH + lane
                    slopes[c, ray, j] += sides[i].turn * flat[_BY_MEAN, place]
                    slopes[c, ray, o + j] += flat[_BY_STD, place] * (std[c, j] > 0)


@helper
def _integrate(table: Table, sides: NDArray, m: int, with_slopes: bool) -> Lanes:
    """The rays' logs, with their slopes in the two `_BY` rows."""
    k = len(sides)
    reach = table[_STEP, len(sides)]
    last = spread(math.inf)
    for i in range(k):
        last = smaller(last, (sides[i].top - table[_BASE, i]) / table[_STEP, i])
        table[_BY_MEAN, i] = table[_BY_STD, i] = spread(0.0)
    total = spread(-math.inf)
    # False in every lane but those of NaN.
    is_done = reach != reach
    while any_of(~is_done):
        stop = last
        for i in range(k):
            floor = (sides[i].bottom - table[_BASE, i]) / table[_STEP, i]
            stop = select(floor > reach, smaller(floor, stop), stop)
            table[_RATE, i] = select(floor > reach, 0.0, 1.0 / table[_STD, i])
            table[_NOW, i] = spread(-SURE)
        start = larger(reach, _first_to_reach(table, sides, stop, _FIRST))
        is_empty = is_done | (stop <= reach * (1 + ROUNDINGS * _EPS))
        for i in range(k):
            z = table[_Z, i] = larger(0.0, _deviations(table, sides, i, start)[0])
            table[_NOW, i] = sqrt(z * z + (2 * FALL + m))
            is_empty = is_empty | ((z > ROUNDINGS) & (table[_GIVEN_STD, i] == 0.0))
        end = _first_to_reach(table, sides, stop, _LAST)
        width = larger(end - start, _EPS * start + _TINY**0.25)
        logs = _log_stretch(table, sides, m, (reach, start, width, end), with_slopes)
        for i in range(k):
            # Short of its limit, a side passes with the chance of meeting that limit.
            if sides[i].latent_lower > -math.inf:
                normal = make_normal(table[_MEAN, i], table[_STD, i], 0.0)
                mass, by_mean, by_std, power = whole_mass(sides[i], normal)
                is_short = table[_RATE, i] == 0.0
                logs += select(is_short, log(larger(_TINY, mass)) + LN2 * power, 0.0)
                table[_OWN_MEAN, i] += select(is_short, by_mean / mass, 0.0)
                table[_OWN_STD, i] += select(is_short, by_std / mass, 0.0)
        logs = select(is_empty, -math.inf, logs)
        earlier = larger(-FAR * FAR * FAR, total)
        later = larger(total, logs)
        if any_of(total > -math.inf):
            gap = larger(smaller(total, logs) - later, -800.0)
            later += log(1.0 + exp2(LOG2E * gap))
        total = later
        share = exp2(LOG2E * (earlier - larger(earlier, later)))
        if with_slopes:
            for i in range(k):
                own = select(logs > -math.inf, table[_OWN_MEAN, i], 0.0)
                table[_BY_MEAN, i] = share * table[_BY_MEAN, i] + (1.0 - share) * own
                own = select(logs > -math.inf, table[_OWN_STD, i], 0.0)
                table[_BY_STD, i] = share * table[_BY_STD, i] + (1.0 - share) * own
        is_done = is_done | ~(stop < last)
        reach = select(is_done, reach, stop)
    return total


@helper
def _first_to_reach(table: Table, sides: NDArray, stop: Lanes, row: int) -> Lanes:
    """Where a side is first `_NOW` deviations short; `row` gets slopes by the means."""
    length = stop
    owner = spread(-1.0)
    for i in range(len(sides)):
        value = fma(table[_STD, i], table[_NOW, i], table[_MEAN, i])
        sign = sides[i].sign
        slope = rate = 1.0 / table[_STEP, i]
        if sign != 0.0:
            reach = exp2(sign * LOG2E * value)
            value = sides[i].offset + sign * reach
            slope = reach * rate
        own = (value - table[_BASE, i]) * rate
        table[row, i] = slope
        is_first = (own < length) & (table[_RATE, i] > 0.0)
        length = select(is_first, own, length)
        owner = select(is_first, i, owner)
    for i in range(len(sides)):
        table[row, i] = select(owner == i, table[row, i], 0.0)
    return length


@inlined
def _deviations(table: Table, sides: NDArray, i: int, s: Lanes) -> tuple[Lanes, Lanes]:
    """How far a side is short at `s`, and the slope of that by `s`."""
    sign = sides[i].sign
    rate = table[_RATE, i]
    point = fma(s, table[_STEP, i], table[_BASE, i])
    steep = table[_STEP, i] * rate
    if sign != 0.0:
        reach = larger(LEAST_REACH, sign * (point - sides[i].offset))
        point = sign * log(reach)
        steep = select(reach > LEAST_REACH, steep / reach, 0)
    z = smaller(FAR, larger(-FAR, (point - table[_MEAN, i]) * rate))
    return select(rate > 0.0, z, -FAR), steep


@helper
def _log_stretch(
    table: Table, sides: NDArray, m: int, lengths: tuple, with_slopes: bool
) -> Lanes:
    """The quadrature and, in the two `_OWN` rows, its log's slopes.

    A node's term has the log slopes h / std and h z / std by a side's moments. The
    hazard h is the density over the objective's chance. By the node's place s it has
    (m - 1) / s - sum(h dz/ds). The nodes move with the start and the end, which are
    where one side is -SURE and sqrt(z^2 + constant) deviations short, z at the start.
    """
    reach, start, width, end = lengths
    k = len(sides)
    unit = 1.0 / (start + width)
    face = unit
    covered = reach * unit
    for _ in range(m - 1):
        face = face * (start * unit)
        covered = covered * (reach * unit)
    head = select(start > reach, larger(0.0, face * start - covered), 0.0)
    total = exponent = by_start = by_width = spread(0.0)
    for node in range(len(NODES)):
        s = table[_PLACE + node, k] = fma(width, NODES[node], start)
        table[_TERM + node, k] = m * WEIGHTS[node] * width * unit
        for _ in range(m - 1):
            table[_TERM + node, k] *= s * unit
    # Short loops over the nodes, whose passes the CPU can overlap.
    for i in range(k):
        for node in range(len(NODES)):
            z, steep = _deviations(table, sides, i, table[_PLACE + node, k])
            table[_PLACE + node, i] = z
            table[_STEEP + node, i] = steep
        if i + 1 < k and sides[i + 1].is_mirrored:
            continue
        # The first node has the best chance, which is the scale of all.
        other = i - 1 if sides[i].is_mirrored else i
        nearest = larger(0.0, larger(table[_PLACE, i], table[_PLACE, other]))
        shift = select(nearest > 0.0, elementary.split_density(nearest)[1], 0.0)
        exponent += shift
        for j in range(other, i + 1):
            for node in range(len(NODES)):
                density, n = elementary.split_density(table[_PLACE + node, j])
                table[_TERM + node, j] = density * power_of_two(smaller(0.0, n - shift))
        for node in range(len(NODES)):
            z = table[_PLACE + node, i]
            far_z = table[_PLACE + node, other]
            chance = select((z < 0.0) & (far_z < 0.0), 1.0, 0.0)
            chance = fma(table[_TERM + node, i], elementary.mills(z)[0], chance)
            if other < i:
                chance += table[_TERM + node, other] * elementary.mills(far_z)[0]
                chance = larger(0.0, chance)
            table[_TERM + node, k] *= chance
            if with_slopes:
                for j in range(other, i + 1):
                    table[_TERM + node, j] /= larger(chance, _TINY**0.5)
    for i in range(k):
        table[_OWN_MEAN, i] = table[_OWN_STD, i] = spread(0.0)
    for node in range(len(NODES)):
        term = table[_TERM + node, k]
        total = total + term
        by_place = term * (m - 1) / table[_PLACE + node, k]
        if with_slopes:
            for i in range(k):
                weight = term * table[_TERM + node, i]
                by_place -= weight * table[_STEEP + node, i]
                table[_OWN_MEAN, i] += weight * table[_RATE, i]
                table[_OWN_STD, i] += weight * table[_RATE, i] * table[_PLACE + node, i]
        by_start += by_place
        by_width += by_place * NODES[node] + term / width

    total = larger(total + head, _TINY)
    by_end = select(end - start < width, 0.0, by_width)
    by_start += m * face - by_end
    if with_slopes:
        for i in range(k):
            z = table[_Z, i]
            by_mean = by_end * table[_LAST, i]
            far = sqrt(z * z + (2 * FALL + m))
            steep = _deviations(table, sides, i, start)[1]
            by_start += by_mean * (z / far) * table[_STD, i] * steep
            table[_OWN_MEAN, i] += by_mean * (2 * FALL + m) / (far * (far + z))
            table[_OWN_STD, i] += by_mean * (2 * FALL + m) / far
        for i in range(k):
            by_mean = select(start > reach, by_start * table[_FIRST, i], 0.0)
            table[_OWN_MEAN, i] = (table[_OWN_MEAN, i] + by_mean) / total
            table[_OWN_STD, i] = (table[_OWN_STD, i] - SURE * by_mean) / total
    logs = log(total) + LN2 * exponent + m * log(start + width)
    return select(total > _TINY, logs, -math.inf)
