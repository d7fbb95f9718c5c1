"""Lengths that scale with the user's units, and the reference point that they give."""

from torch import Tensor

# A reference point lies this share of the front's extent past its worst values, so
# that the ends of the front have some volume.
MARGIN = 0.1


def or_magnitude(width: Tensor, value: Tensor) -> Tensor:
    """`width`, or where a range has none, the size of its one `value`, or else 1."""
    return width.where(width > 0, value.abs().where(value != 0, 1.0))


def past_the_worst(worst: Tensor, best: Tensor, margin: float = MARGIN) -> Tensor:
    """A reference point for maximised objectives that lie between these values."""
    return worst - margin * or_magnitude(best - worst, worst)
