"""The figures of `docs/benchmarks.md`. Run `python -m benchmarks --help`."""

import sys
from pathlib import Path

# The examples are plain scripts; the benchmarks reuse their problems and loops.
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
