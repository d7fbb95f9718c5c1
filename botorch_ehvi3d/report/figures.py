"""Makes figures in which the user's names show as they were typed."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_ehvi3d._extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    pyplot = require("matplotlib.pyplot", "results")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def grid_of_axes(
    ax: Any, rows: int, columns: int, size: tuple[float, ...], **sharing: Any
) -> tuple["Figure", Any]:
    """The user's axes `ax` as a `rows x columns` array, or else new ones."""
    if ax is None:
        figure = new_figure(*size)
        return figure, figure.subplots(rows, columns, squeeze=False, **sharing)
    given = np.array(ax, dtype=object)
    if not all(hasattr(x, "get_subplotspec") for x in given.flat):
        raise TypeError(f"`ax` is a {type(ax).__name__}. Pass matplotlib's axes.")
    first = given.flat[0] if given.size else None
    if given.size == rows * columns and first:
        return first.figure, given.reshape(rows, columns)
    if first and given.size == 1 and (cell := first.get_subplotspec()):
        first.set_axis_off()
        return first.figure, cell.subgridspec(rows, columns).subplots(
            squeeze=False, **sharing
        )
    raise ValueError(
        f"`ax` holds {given.size} axes. Pass {rows} x {columns} of them, or one "
        "subplot to divide."
    )


def label(*texts: Any) -> None:
    """Keep matplotlib from reading these as formulas, and find fonts for them."""
    for text in texts:
        text.set(parse_math=False, usetex=False)
        extra = {_family_with(c) for c in text.get_text() if ord(c) > 0x24F} - {None}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(extra, key=str)])


@cache
def _family_with(character: str) -> str | None:
    fonts = require("matplotlib.font_manager", "results")
    for entry in fonts.fontManager.ttflist:
        try:
            has_it = fonts.get_font(entry.fname).get_char_index(ord(character))
        except (OSError, RuntimeError):
            continue
        # That font has a box for every character.
        if has_it and not entry.name.startswith("Last Resort"):
            return entry.name
    return None
