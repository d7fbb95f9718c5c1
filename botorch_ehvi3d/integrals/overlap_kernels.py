"""The compiled form of `overlaps`, whose shapes it has."""

import math

from numpy.typing import NDArray

from botorch_ehvi3d.compiling.kernels import helper, inlined, kernel
from botorch_ehvi3d.compiling.lanes import (
    WIDTH,
    Lanes,
    add_up,
    any_of,
    as_table,
    larger,
    read,
    select,
    smaller,
    spread,
    write,
)
from botorch_ehvi3d.integrals.box_kernels import WEIGHT, sum_boxes
from botorch_ehvi3d.integrals.normal_kernels import VALUE


@kernel
def sum_subsets(
    draws: NDArray,
    boxes: tuple,
    rooms: tuple,
    places: NDArray,
    tallies: NDArray,
    sums: NDArray,
    by_bins: NDArray,
) -> None:
    """With one subset in each lane.

    `places` gets each draw's bin, which is the column of the edge above it, and the
    mask of the points with higher draws. A point has a subset's least draw if the
    subset lies within that mask with the point, but not without it. So a draw is
    tallied at those two masks only, and a subset sums the tallies of its supersets.

    That least draw raises G by 1 / n at each edge below it, so a sum's slope by it,
    which `by_bins` gets, is a running sum of the table's weights.
    """
    edges, lower, upper = boxes
    batches, s, m, q, n = draws.shape
    e = edges.shape[2]
    count = sums.shape[2]
    size = tallies.shape[2]
    table = as_table(rooms[0])
    work = as_table(rooms[1])
    with_slopes = len(by_bins) > 0
    heights = tallies[0]
    numbers = tallies[1]
    for pair in range(batches * s):
        b = pair // s
        f = pair % s
        for i in range(m * e):
            for k in range(size):
                heights[i, k] = numbers[i, k] = 0.0
        for j in range(m):
            for t in range(q):
                x = draws[b, f, j]
                row = edges[j, f]
                bins = places[0, b, f, j, t]
                masks = places[1, b, f, j, t]
                _place(x, t, row, bins, masks)
                for i in range(n):
                    bins[i] += j * e
                    column = bins[i]
                    mask = masks[i]
                    height = x[t, i] - row[0]
                    if height > 0.0:
                        heights[column, mask | 1 << t] += height
                        heights[column, mask] -= height
                        numbers[column, mask | 1 << t] += 1.0
                        numbers[column, mask] -= 1.0
        _accumulate(heights, True)
        _accumulate(numbers, True)
        for first in range(0, count, WIDTH):
            for j in range(m):
                total = number = spread(0.0)
                for i in range(e - 1, -1, -1):
                    excess = total - number * (edges[j, f, i] - edges[j, f, 0])
                    table[VALUE, j * e + i] = select(number > 0.0, excess * (1 / n), 0)
                    total += read(heights[j * e + i], size - count + first)
                    number += read(numbers[j * e + i], size - count + first)
            total, _ = sum_boxes(table, lower, upper, f, e, False, with_slopes, work)
            write(sums[b, f], first, total)
            if with_slopes:
                for i in range(m * e):
                    total = total + table[WEIGHT, i - 1] if i % e else spread(0.0)
                    write(by_bins[b, f, i], first, total * (1 / n))


@helper
def _place(x: NDArray, t: int, edges: NDArray, bins: NDArray, masks: NDArray) -> None:
    """All draws take each step of the binary search together, so none waits."""
    for i in range(len(bins)):
        bins[i] = masks[i] = 0
    size = len(edges)
    while size > 1:
        half = size >> 1
        size = size - (size >> 1)
        rest = edges[half - 1 :]
        for i in range(len(bins)):
            bins[i] += half * (rest[bins[i]] < x[t, i])
    for other in range(len(x)):
        for i in range(len(bins)):
            is_higher = x[other, i] > x[t, i] if other <= t else x[other, i] >= x[t, i]
            masks[i] |= is_higher << other


@helper
def _accumulate(rows: NDArray, is_downward: bool) -> None:
    """In each row, a mask's entry becomes the sum over its supersets or subsets."""
    bit = 1
    while bit < rows.shape[1]:
        for mask in range(rows.shape[1]):
            if (mask & bit == 0) == is_downward:
                target = rows[:, mask]
                source = rows[:, mask ^ bit]
                for i in range(len(rows)):
                    target[i] += source[i]
        bit *= 2


@kernel
def share_out(
    places: NDArray, by_bins: NDArray, by_sums: NDArray, work: NDArray, slopes: NDArray
) -> None:
    """The transpose of the tallies: a draw gets the slopes of the subsets it limits."""
    batches, s, m, q, n = slopes.shape
    skipped = work.shape[1] - by_sums.shape[2]
    for pair in range(batches * s):
        b = pair // s
        f = pair % s
        for i in range(len(work)):
            for k in range(-skipped, by_sums.shape[2]):
                work[i, skipped + k] = (
                    by_sums[b, f, k] * by_bins[b, f, i, k] if k >= 0 else 0
                )
        _accumulate(work, False)
        for j in range(m):
            for t in range(q):
                bins = places[0, b, f, j, t]
                masks = places[1, b, f, j, t]
                for i in range(n):
                    slope = work[bins[i], masks[i] | 1 << t] - work[bins[i], masks[i]]
                    slopes[b, f, j, t, i] = slope


@kernel
def sum_rays(
    rates: NDArray,
    reach: NDArray,
    room: NDArray,
    draws: NDArray,
    feasible: NDArray,
    sums: NDArray,
    by_draws: NDArray,
    by_feasible: NDArray,
) -> None:
    """With one ray in each lane. If there is room for slopes, `sums` holds their seeds.

    A point's volume is feasible (length^m - reach^m), where length is draw * rate in
    the objective where that is least. A point that leads gains over the last leader,
    and what the next leader gains is less by as much.
    """
    batches, s, m, q, n = draws.shape
    table = as_table(room)
    is_back = len(by_draws) > 0
    # Per point: totals in the first m + 1 rows, its length and its gain; and the rates.
    lengths = m + 1
    gains = m + 2
    steep = m + 3
    for index in range(batches * s * n):
        b = index // (s * n)
        f = index // n % s
        i = index % n
        for j in range(m + 1):
            for t in range(q):
                table[j, t] = spread(0.0)
        for first in range(0, reach.shape[2], WIDTH):
            end = read(reach[f, i], first)
            best = spread(0.0)
            covered = _power(end, m)
            for j in range(m):
                table[steep, j] = read(rates[f, i, j], first)
            for t in range(q):
                length = spread(math.inf)
                for j in range(m):
                    length = smaller(length, draws[b, f, j, t, i] * table[steep, j])
                table[lengths, t] = length
                if any_of(length > end):
                    volume = _power(larger(length, end), m) - covered
                    volume *= feasible[b, f, t, i]
                    table[gains, t] = larger(volume - best, 0.0)
                    best = larger(best, volume)
                    if not is_back:
                        table[0, t] += table[gains, t]
                        table[1, t] += volume
            if not is_back:
                continue
            later = spread(0.0)
            for t in range(q - 1, -1, -1):
                length = table[lengths, t]
                leads = table[gains, t] > 0.0
                if any_of(length > end):
                    seed = sums[b, 1, t] + select(leads, sums[b, 0, t] - later, 0.0)
                    seed = select(length > end, seed, 0.0)
                    later = select(leads, sums[b, 0, t], later)
                    face = _power(length, m - 1)
                    table[m, t] += seed * (face * length - covered)
                    seed *= m * feasible[b, f, t, i] * face
                    for j in range(m):
                        is_least = draws[b, f, j, t, i] * table[steep, j] == length
                        table[j, t] += select(is_least, seed * table[steep, j], 0.0)
        for t in range(q):
            if is_back:
                by_feasible[b, f, t, i] = add_up(table[m, t])
                for j in range(m):
                    by_draws[b, f, j, t, i] = add_up(table[j, t])
            else:
                sums[b, 0, t] += add_up(table[0, t])
                sums[b, 1, t] += add_up(table[1, t])


@inlined
def _power(x: Lanes, exponent: int) -> Lanes:
    result = spread(1.0)
    for _ in range(exponent):
        result *= x
    return result


@kernel
def find_deepest(
    draws: NDArray, rates: NDArray, corners: NDArray, deepest: NDArray
) -> None:
    """For each draw, the corner that it passes furthest."""
    batches, s, m, q, n = draws.shape
    for index in range(batches * s * q * n):
        b = index // (s * q * n)
        f = index // (q * n) % s
        t = index // n % q
        i = index % n
        best = -math.inf
        choice = 0
        for k in range(corners.shape[2]):
            lead = math.inf
            for j in range(m):
                lead = min(
                    lead, (draws[b, f, j, t, i] - corners[f, j, k]) * rates[b, j, t]
                )
            if lead > best:
                best = lead
                choice = k
        deepest[b, f, t, i] = choice
