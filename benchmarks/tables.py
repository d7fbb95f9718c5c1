"""Markdown tables and the figures in them."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def by_columns(labels: Sequence[str], columns: Iterable[Sequence[object]]) -> str:
    """A table with `labels` down its side."""
    header, *rows = zip(labels, *columns, strict=True)
    return table(header, rows)


def significant(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{significant(1000 * seconds)} ms"
    return f"{significant(seconds)} s"


def spread(values: Iterable[float], form: str = ".3f") -> str:
    """The mean, and in brackets the sample standard deviation."""
    sample = np.array(list(values))
    return f"{sample.mean():{form}} ({sample.std(ddof=1):{form}})"


def paired_change(values: NDArray, baseline: NDArray) -> tuple[str, str]:
    """That of the mean over paired seeds, with its standard error, and of the worst."""
    changes = (values - baseline) / baseline.mean()
    error = changes.std(ddof=1) / len(changes) ** 0.5
    worst = f"{values.min() / baseline.min() - 1:+.0%}" if baseline.min() else "-"
    return f"{changes.mean():+.1%} ± {error:.1%}", worst
