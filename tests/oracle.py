"""The criteria in 120-digit arithmetic, summed over grid cells instead of boxes."""

from functools import cache
from itertools import pairwise, product

import mpmath

mp = mpmath.mp.clone()
mp.dps = 120


def _remembered(function):
    """The two forms of a kernel, and nearby differences, ask for the same values."""
    at_precision = cache(lambda _, *args: function(*args))
    return lambda *args: at_precision(mp.prec, *args)


mp.ncdf, mp.npdf = _remembered(mp.ncdf), _remembered(mp.npdf)


def survival(mean, std, t):
    return mp.ncdf((mean - t) / std)


def excess(mean, std, t):
    if t == mp.inf:
        return mp.zero
    z = (mean - t) / std
    return std * (z * mp.ncdf(z) + mp.npdf(z))


def mass(mean, std, lower, upper):
    a, b = (lower - mean) / std, (upper - mean) / std
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def truncated_excess(mean, std, t, lower, upper):
    if t >= upper:
        return mp.zero
    start = max(t, lower)
    densities = mp.npdf((start - mean) / std) - mp.npdf((upper - mean) / std)
    integral = (mean - t) * mass(mean, std, start, upper) + std * densities
    return integral / mass(mean, std, lower, upper)


def log_value(kind, mean, std, Y, ref_point, bounds=None):
    """`kind` is "ehvi", "poi" or "tehvi"; all other arguments are lists."""
    edges, sides = [], []
    for j, floor in enumerate(ref_point):
        edges.append(sorted({floor, *(y[j] for y in Y if y[j] > floor)}))
        mu, sigma = mp.mpf(mean[j]), mp.mpf(std[j])
        ends = [*map(mp.mpf, edges[j]), mp.inf]
        if kind == "poi":
            sides.append([mass(mu, sigma, *cell) for cell in pairwise(ends)])
            continue
        if kind == "ehvi":
            table = [excess(mu, sigma, t) for t in ends]
        else:
            limits = mp.mpf(bounds[0][j]), mp.mpf(bounds[1][j])
            table = [truncated_excess(mu, sigma, t, *limits) for t in ends]
        sides.append([a - b for a, b in pairwise(table)])
    cells = _free_cells(tuple(map(tuple, edges)), tuple(map(tuple, Y)))
    return mp.log(
        mp.fsum(mp.fprod(sides[j][i] for j, i in enumerate(cell)) for cell in cells)
    )


@cache
def _free_cells(edges, Y):
    return [
        cell
        for cell in product(*(range(len(axis)) for axis in edges))
        if not any(all(y[j] > edges[j][i] for j, i in enumerate(cell)) for y in Y)
    ]


def log_slopes(kind, mean, std, *rest):
    """The derivatives by each mean and then each std, times that objective's std."""
    m, step = len(mean), mp.mpf(10) ** -30
    slopes = []
    for i in range(2 * m):
        values = []
        for sign in (1, -1):
            moved = [mp.mpf(x) for x in (*mean, *std)]
            moved[i] += sign * step * std[i % m]
            values.append(log_value(kind, moved[:m], moved[m:], *rest))
        slopes.append(float((values[0] - values[1]) / (2 * step)))
    return slopes
