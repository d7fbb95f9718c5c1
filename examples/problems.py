"""The test problems and the plain loop, which the examples take from `benchmarks/`."""

import sys
from pathlib import Path

# A script's path holds only its own folder.
sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.loops import run_loop
from benchmarks.problems import DTLZ, NAMES, ZDT, make_problem

__all__ = ["DTLZ", "NAMES", "ZDT", "make_problem", "run_loop"]
