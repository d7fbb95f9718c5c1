"""Objectives for the loop's tests; worker processes import them from here."""

import math
import os

UNIT_SQUARE = [[0.0, 0.0], [1.0, 1.0]]


def two_hills(x):
    """The Pareto set is the segment from (0.2, 0.5) to (0.8, 0.5)."""
    a, b = x.tolist()
    return [-((a - top) ** 2) - (b - 0.5) ** 2 for top in (0.2, 0.8)]


def fragile(x):
    if x[1] > 0.8:
        raise OverflowError("the mesh tore")
    return [math.nan, 0.0] if x[1] < 0.2 else two_hills(x)


def fatal(x):
    os._exit(1)
