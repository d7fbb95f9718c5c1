"""The compiled form of `factors` and `box_sums`, with one candidate in each lane.

A table has a column for each objective's edge. Its rows are G as a `Wide` number, and
the sum's slope by G. Unless the sum underflows, the powers of two are multiplied in.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_ehvi3d.compiling.elementary import FAR, LN2, LOG2E, exp2, log
from botorch_ehvi3d.compiling.kernels import helper, inlined, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    Lanes,
    Table,
    any_of,
    as_table,
    larger,
    power_of_two,
    read,
    rint,
    room_for,
    select,
    smaller,
    spread,
    write,
)
from botorch_ehvi3d.integrals.factors import LEAST_REACH
from botorch_ehvi3d.integrals.normal_kernels import (
    BY_MEAN,
    BY_STD,
    EXPONENT,
    MEAN,
    NOTHING,
    STD,
    VALUE,
    Normal,
    Wide,
    add,
    integrate_stretch,
    make_end,
    make_normal,
    mass_between,
    normalize,
)

WEIGHT = EXPONENT + 1
# A sum this far from 1 may have lost terms to underflow or overflow.
_SAFE = 1e200
# Left to the plain form: a log-normal whose mean overflows, and bounds whose tiny
# probability, as a power of two, leaves too few digits in a ratio.
_WIDEST_WARP = 30.0
_REMOTEST_BOUNDS = -1e7


def integrate_boxes(
    inputs: tuple, boxes: tuple, factors: tuple, flags: tuple[bool, bool, bool]
) -> tuple[NDArray, NDArray]:
    """`BoxSum`'s values and their slopes. A value that is declined is NaN.

    The `c x s x (2o + 1)` slopes are by each front's means, deviations and log weight.
    The flags say whether it is PoI, whether in logs, and whether slopes are wanted.
    """
    c, s, o = inputs[0].shape
    m, _, e = boxes[0].shape
    with_slopes = flags[2]
    values = np.empty(c)
    slopes = np.empty((c if with_slopes else 0, s, 2 * o + 1))
    rooms = room_for(5, m * e), room_for(3 + s, max(m, 2 * o + 2))
    _integrate(inputs, boxes, factors, flags, rooms, values, slopes)
    return values, slopes


@kernel
def _integrate(
    inputs: tuple,
    boxes: tuple,
    factors: tuple,
    flags: tuple[bool, bool, bool],
    rooms: tuple,
    values: NDArray,
    slopes: NDArray,
) -> None:
    mean, std, log_weight = inputs
    edges, lower, upper = boxes
    sides, limits = factors
    c, s, o = mean.shape
    e = edges.shape[2]
    is_chance, in_logs, with_slopes = flags
    # From its fourth row on, `work` holds each front's slopes, value and exponent.
    table = as_table(rooms[0])
    work = as_table(rooms[1])
    value_column = 2 * o
    for first in range(0, c, WIDTH):
        is_wide = False
        peak = spread(NOTHING)
        # 0, or NaN once a number is not finite. Adding it declines that lane.
        doubt = spread(0.0)
        least_std = spread(1.0)
        for f in range(s):
            while True:
                size = spread(1.0)
                for i in range(len(sides)):
                    side = sides[i]
                    row = edges[sides[i].objective, f]
                    normal = _read_normal(side, mean, std, f, first)
                    doubt += 0.0 * (normal[MEAN] + normal[STD])
                    least_std = smaller(least_std, normal[STD])
                    start = side.objective * e
                    if is_chance or not side.is_plain:
                        _tabulate(side, normal, row, is_chance, is_wide, table, start)
                    else:
                        _tabulate_plain(side, normal, row, is_wide, with_slopes, table)
                    size *= larger(1.0, table[VALUE, start])
                total, exponent = sum_boxes(
                    table, lower, upper, f, e, is_wide, with_slopes, work
                )
                is_in_range = (total * _SAFE > size) & (total < _SAFE)
                if is_wide or not any_of(~is_in_range):
                    break
                is_wide = True

            value, scale, _, exponent = normalize((total, spread(1.0), total, exponent))
            for j in range(value_column):
                work[3 + f, j] = spread(0.0)
            for i in range(len(sides)):
                side = sides[i]
                # A mirrored side's slopes are in the columns of the one before it.
                if side.is_mirrored or not with_slopes:
                    continue
                by_mean = spread(0.0)
                by_std = spread(0.0)
                for j in range(side.objective * e, (side.objective + 1) * e):
                    by_mean += table[WEIGHT, j] * table[BY_MEAN, j]
                    by_std += table[WEIGHT, j] * table[BY_STD, j]
                work[3 + f, side.output] += side.turn * scale * by_mean
                work[3 + f, o + side.output] += scale * by_std
            for i in range(len(limits)):
                limit = limits[i]
                normal = _read_normal(limit, mean, std, f, first)
                doubt += 0.0 * (normal[MEAN] + normal[STD])
                least_std = smaller(least_std, normal[STD])
                chance = whole_mass(limit, normal)
                for j in range(value_column):
                    work[3 + f, j] *= chance[VALUE]
                work[3 + f, limit.output] += value * chance[BY_MEAN]
                work[3 + f, o + limit.output] += value * chance[BY_STD]
                value = value * chance[VALUE]
                exponent = exponent + chance[EXPONENT]
            if len(log_weight):
                exponent += larger(NOTHING, LOG2E * read(log_weight[:, f], first))
            work[3 + f, value_column] = value
            work[3 + f, value_column + 1] = exponent
            peak = larger(peak, rint(exponent))

        total = spread(0.0)
        for f in range(3, 3 + s):
            share = exp2(work[f, value_column + 1] - peak) / s
            first_column = 0 if with_slopes else value_column
            for j in range(first_column, value_column + 1):
                work[f, j] *= share
                doubt += 0.0 * work[f, j]
            total += work[f, value_column]
        is_zero = (peak < -0.5 * FAR * FAR) | (total == 0.0)
        scale = exp2(peak)
        value = total * scale
        if in_logs:
            # A value too small even for this is 0 for sure only beside a known output.
            scale = 1.0 / total
            value = select(least_std > 0.0, math.nan, -math.inf)
            value = select(is_zero, value, log(total) + LN2 * peak)
        write(values, first, value + doubt)
        is_declined = value + doubt != value
        is_flat = is_zero | is_declined
        if not with_slopes:
            continue
        for f in range(s):
            for j in range(value_column + 1):
                slope = select(is_flat, 0.0, scale * work[3 + f, j])
                write(slopes[:, f, j], first, slope)


@helper
def _read_normal(
    side: Any, mean: NDArray, std: NDArray, front: int, first: int
) -> Normal:
    centre = side.turn * read(mean[:, front, side.output], first)
    return make_normal(centre, read(std[:, side.output], first), side.sign)


@helper
def whole_mass(side: Any, normal: Normal) -> Wide:
    lower = make_end(normal, side.latent_lower, not side.is_mirrored)
    cap = make_end(normal, side.latent_cap, side.is_mirrored)
    return normalize(mass_between(normal, lower, cap, side.whole))


@helper
def _tabulate_plain(
    side: Any,
    normal: Normal,
    edges: NDArray,
    is_wide: bool,
    with_slopes: bool,
    table: Table,
) -> None:
    """G = lead+ + std phi (1 - |z| R). Its slopes are P(Z > t) and phi.

    A gap lacks the lead, and its slope by the mean lacks the lead's.
    """
    leads_below = -math.inf if side.is_gap else 0.0
    for i in range(len(edges)):
        column = side.objective * len(edges) + i
        if edges[i] == math.inf:
            _put(table, column, _zero())
            continue
        z, density, n, ratio, remainder, lead = make_end(normal, edges[i], False)
        has_lead = z < leads_below
        exponent = select(has_lead, 0.0, n) if is_wide else spread(0.0)
        density *= power_of_two(n - exponent)
        value = select(has_lead, lead, 0.0) + normal[STD] * density * remainder
        if is_wide or with_slopes:
            by_mean = select(has_lead, 1.0, 0.0) + density * ratio
            entry = value, by_mean, density, exponent
            _put(table, column, normalize(entry) if is_wide else entry)
        else:
            table[VALUE, column] = value


@helper
def _tabulate(
    side: Any,
    normal: Normal,
    edges: NDArray,
    is_chance: bool,
    is_wide: bool,
    table: Table,
    first: int,
) -> None:
    """The terms in `factors`. A mirrored side adds to the one before it."""
    top = make_end(normal, side.latent_top, side.is_mirrored)
    cap = make_end(normal, side.latent_cap, side.is_mirrored)
    plateau = mass_between(normal, top, cap, side.plateau)
    whole = whole_mass(side, normal)
    inverse = select(abs(side.sign) * normal[STD] > _WIDEST_WARP, math.nan, 1.0)
    if side.is_truncated:
        inverse /= select(whole[EXPONENT] < _REMOTEST_BOUNDS, math.nan, whole[VALUE])
    for i in range(len(edges)):
        column = first + i
        t = edges[i]
        entry = _zero()
        if t < side.top - side.shift:
            room = min(side.top - side.shift - t, side.top - side.bottom)
            a = max(t + side.shift, side.bottom)
            width = room
            reach = 1.0
            if side.sign != 0.0:
                reach = max(side.sign * (a - side.offset), LEAST_REACH)
                a = side.sign * math.log(reach)
                width = side.latent_top - a if a > -math.inf else math.inf
                if room < 0.5 * reach:
                    width = side.sign * math.log1p(side.sign * room / reach)
            head = side.bottom - side.shift - t
            b = top
            if is_chance:
                b = cap
                width = width + side.plateau
                reach = 0.0
                a, width = (side.latent_lower, side.whole) if head > 0.0 else (a, width)
            start = make_end(normal, a, is_chance and head > 0.0)
            entry = integrate_stretch(normal, start, b, width, room, reach)
            if side.plateau > 0.0 and room > 0.0 and not is_chance:
                entry = add(entry, plateau, room)
            if head > 0.0 and not is_chance:
                entry = add(entry, whole, head)
            value = entry[VALUE] * inverse
            if side.is_truncated:
                by_mean = (entry[BY_MEAN] - value * whole[BY_MEAN]) * inverse
                by_std = (entry[BY_STD] - value * whole[BY_STD]) * inverse
                entry = value, by_mean, by_std, entry[EXPONENT] - whole[EXPONENT]
            else:
                entry = value, entry[BY_MEAN], entry[BY_STD], entry[EXPONENT]
        if side.is_mirrored:
            # The first side is in the table, and has the opposite turn.
            other = (
                table[VALUE, column],
                table[BY_MEAN, column],
                table[BY_STD, column],
                table[EXPONENT, column],
            )
            entry = add(
                (entry[VALUE], -entry[BY_MEAN], entry[BY_STD], entry[EXPONENT]),
                other,
                1.0,
            )
        if is_wide:
            entry = normalize(entry)
        else:
            scale = power_of_two(smaller(1023.0, entry[EXPONENT]))
            entry = (
                scale * entry[VALUE],
                scale * entry[BY_MEAN],
                scale * entry[BY_STD],
                spread(0.0),
            )
        _put(table, column, entry)


@inlined
def _zero() -> Wide:
    return spread(0.0), spread(0.0), spread(0.0), spread(NOTHING)


@inlined
def _put(table: Table, i: int, entry: Wide) -> None:
    table[VALUE, i], table[BY_MEAN, i], table[BY_STD, i], table[EXPONENT, i] = entry


@helper
def sum_boxes(
    table: Table,
    lower: NDArray,
    upper: NDArray,
    front: int,
    e: int,
    is_wide: bool,
    with_slopes: bool,
    work: Table,
) -> tuple[Lanes, Lanes]:
    """One front's sum and its power of two; `with_slopes`, also the table's weights.

    A box's slope by G at a lower corner is the product of its other sides, and minus
    that at an upper one. A wide sum is scaled by its largest orthant, as in `BoxSum`.
    """
    m, s, count = lower.shape
    # A corner's position among all fronts' edges, less this, is its column.
    shift = front * e
    stride = (s - 1) * e
    last = m - 1
    peak = spread(0.0)
    total = spread(0.0)
    while count > 1 and lower[last, front, count - 1] % e == e - 1:
        count -= 1
    if is_wide:
        for box in range(count):
            orthant = spread(0.0)
            for j in range(m):
                orthant += table[EXPONENT, lower[j, front, box] - shift - j * stride]
            peak = larger(peak, orthant) if box else orthant
    if with_slopes:
        for i in range(m * e):
            table[WEIGHT, i] = spread(0.0)
    for box in range(count):
        floor = lower[last, front, box] - shift - last * stride
        product = spread(1.0)
        orthant = spread(0.0)
        for j in range(last):
            low = lower[j, front, box] - shift - j * stride
            high = upper[j, front, box] - shift - j * stride
            if is_wide:
                orthant += table[EXPONENT, low]
                drop = power_of_two(
                    smaller(1.0, table[EXPONENT, high] - table[EXPONENT, low])
                )
                side = larger(0.0, table[VALUE, low] - drop * table[VALUE, high])
                work[2, j] = drop
            else:
                side = table[VALUE, low] - table[VALUE, high]
            if with_slopes:
                work[0, j] = product
                work[1, j] = side
            product *= side
        rest = table[VALUE, floor]
        if is_wide:
            scale = power_of_two(orthant + table[EXPONENT, floor] - peak)
            total += product * scale * rest
            product = product * scale
            rest = rest * scale
        else:
            total += product * rest
        if with_slopes:
            table[WEIGHT, floor] += product
            for j in range(last - 1, -1, -1):
                face = work[0, j] * rest
                offset = shift + j * stride
                table[WEIGHT, lower[j, front, box] - offset] += face
                face = face * work[2, j] if is_wide else face
                table[WEIGHT, upper[j, front, box] - offset] -= face
                rest *= work[1, j]
    return total, peak
