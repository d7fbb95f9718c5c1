"""The compiled form of `overlaps`, whose shapes it has."""

import math

from numpy.typing import NDArray

from botorch_ehvi3d.compiling.kernels import inlined, kernel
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
from botorch_ehvi3d.integrals.box_kernels import VALUE, WEIGHT, sum_boxes


@kernel
def sum_subsets(
    draws: NDArray,
    boxes: tuple,
    rooms: tuple,
    scratch: tuple,
    sums: NDArray,
    by_bins: NDArray,
) -> None:
    """With one subset in each lane. A draw's bin is the column of the edge above it.

    A subset's least draw raises G by 1 / n at each edge below it, so a sum's slope by
    that draw, which `by_bins` gets, is a running sum of the table's weights.
    """
    (edges, lower, upper), (bins, owners, counts) = boxes, scratch
    (batches, s, m, q, n), e, count = draws.shape, edges.shape[2], sums.shape[2]
    table, work, with_slopes = as_table(rooms[0]), as_table(rooms[1]), len(by_bins) > 0
    for pair in range(batches * s):
        b, f = pair // s, pair % s
        for i in range(m * e):
            for k in range(count):
                counts[0, i, k] = counts[1, i, k] = 0.0
        for j in range(m):
            x, row, places = draws[b, f, j], edges[j, f], bins[b, f, j]
            for t in range(q):
                for i in range(n):
                    place, size = 0, e
                    while size > 1:
                        half = size >> 1
                        place += half * (row[place + half - 1] < x[t, i])
                        size -= half
                    places[t, i] = j * e + place
            for i in range(n):
                _find_owners(x, i, owners)
                for k in range(count):
                    t = owners[len(owners) - count + k]
                    counts[0, places[t, i], k] += x[t, i] - row[0]
                    counts[1, places[t, i], k] += 1.0
        for first in range(0, count, WIDTH):
            for j in range(m):
                total = number = spread(0.0)
                for i in range(e - 1, -1, -1):
                    height = edges[j, f, i] - edges[j, f, 0]
                    excess = total - number * (height if height < math.inf else 0.0)
                    table[VALUE, j * e + i] = excess * (1 / n)
                    total += read(counts[0, j * e + i], first)
                    number += read(counts[1, j * e + i], first)
            total, _ = sum_boxes(table, lower, upper, f, e, False, with_slopes, work)
            write(sums[b, f], first, total)
            for i in range(m * e * with_slopes):
                total = total + table[WEIGHT, i - 1] if i % e else spread(0.0)
                write(by_bins[b, f, i], first, total * (1 / n))


@kernel
def share_out(
    draws: NDArray,
    bins: NDArray,
    owners: NDArray,
    by_bins: NDArray,
    by_sums: NDArray,
    slopes: NDArray,
) -> None:
    """Hands each subset's slope to the point that has its least draw."""
    (batches, s, m, _, n), count = draws.shape, by_sums.shape[2]
    for pair in range(batches * s):
        b, f = pair // s, pair % s
        for j in range(m):
            x, places, result = draws[b, f, j], bins[b, f, j], slopes[b, f, j]
            for i in range(n):
                _find_owners(x, i, owners)
                for k in range(count):
                    t = owners[len(owners) - count + k]
                    result[t, i] += by_sums[b, f, k] * by_bins[b, f, places[t, i], k]


@inlined
def _find_owners(x: NDArray, i: int, owners: NDArray) -> None:
    """For each bit mask, the point with the least `i`th draw."""
    for t in range(len(x)):
        owners[1 << t] = t
        for rest in range(1, 1 << t):
            other = owners[rest]
            owners[(1 << t) + rest] = other + (t - other) * (x[t, i] < x[other, i])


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
    (batches, s, m, q, n), table, is_back = (
        draws.shape,
        as_table(room),
        len(by_draws) > 0,
    )
    # Per point: totals in the first m + 1 rows, its length and its gain; and the rates.
    lengths, gains, steep = m + 1, m + 2, m + 3
    for index in range(batches * s * n):
        b, f, i = index // (s * n), index // n % s, index % n
        for j in range(m + 1):
            for t in range(q):
                table[j, t] = spread(0.0)
        for first in range(0, reach.shape[2], WIDTH):
            end, best = read(reach[f, i], first), spread(0.0)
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
            later = spread(0.0)
            for t in range(q * is_back - 1, -1, -1):
                length, leads = table[lengths, t], table[gains, t] > 0.0
                if any_of(length > end):
                    seed = sums[b, 1, t] + select(leads, sums[b, 0, t] - later, 0.0)
                    seed = select(length > end, seed, 0.0)
                    later, face = (
                        select(leads, sums[b, 0, t], later),
                        _power(length, m - 1),
                    )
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
        b, f, t, i = (
            index // (s * q * n),
            index // (q * n) % s,
            index // n % q,
            index % n,
        )
        best, choice = -math.inf, 0
        for k in range(corners.shape[2]):
            lead = math.inf
            for j in range(m):
                lead = min(
                    lead, (draws[b, f, j, t, i] - corners[f, j, k]) * rates[b, j, t]
                )
            if lead > best:
                best, choice = lead, k
        deepest[b, f, t, i] = choice
