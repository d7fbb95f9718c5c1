"""Prints the coefficients in `botorch_ehvi3d/compiling/elementary.py`.

Each is a least-squares fit of the relative error at Chebyshev nodes, in 60 digits.
"""

from collections.abc import Callable
from typing import Any

from mpmath import mp

mp.dps = 60
_NUM_NODES = 160

Function = Callable[[Any], Any]


def nodes(low: Any, high: Any) -> list[Any]:
    angles = (mp.pi * (i + 0.5) / _NUM_NODES for i in range(_NUM_NODES))
    return [low + (high - low) * (1 - mp.cos(angle)) / 2 for angle in angles]


def polynomial(function: Function, points: list[Any], degree: int) -> list[Any]:
    rows = [[x**k / function(x) for k in range(degree + 1)] for x in points]
    return list(mp.qr_solve(mp.matrix(rows), mp.ones(len(rows), 1))[0])


def rational(function: Function, points: list[Any], degree: int) -> list[list[Any]]:
    """P and Q, of `degree` and one more, with P / Q tending to 1 / x.

    The error of P - f Q is linear. Weighting it by the last Q makes it that of P / Q.
    """
    values = list(map(function, points))
    bottom = [mp.one] * (degree + 2)
    for _ in range(6):
        rows = []
        targets = []
        for x, y in zip(points, values, strict=True):
            weight = 1 / (y * mp.polyval(bottom[::-1], x))
            powers = [weight * x**k for k in range(degree + 2)]
            rows.append(powers[:degree] + [-y * power for power in powers[:-1]])
            targets.append(y * powers[-1] - powers[degree])
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        top = [*solution[:degree], mp.one]
        bottom = [*solution[degree:], mp.one]
    return [top, bottom]


def mean_excess(u: Any) -> Any:
    return mp.npdf(u) / mp.ncdf(-u) - u


def main() -> None:
    half = mp.mpf(0.5)
    largest = (3 - mp.sqrt(8)) ** 2
    top, bottom = rational(mean_excess, [4 * s / (1 - s) for s in nodes(0, 1)], 9)
    tables = {
        "_EXP2": polynomial(lambda x: (2**x - 1) / x, nodes(-half, half), 10),
        "_LOG": polynomial(
            lambda x: 2 * mp.atanh(mp.sqrt(x)) / mp.sqrt(x), nodes(0, largest), 7
        ),
        "_EXCESS_TOP": top,
        "_EXCESS_BOTTOM": bottom,
    }
    for name, coefficients in tables.items():
        print(name, "=", tuple(map(float, coefficients)))


if __name__ == "__main__":
    main()
