"""Makes figures in which the user's names show as they were typed."""

from functools import cache
from typing import TYPE_CHECKING, Any

from botorch_ehvi3d._extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    pyplot = require("matplotlib.pyplot", "results")
    return pyplot.figure(figsize=(width, height), layout="constrained")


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
