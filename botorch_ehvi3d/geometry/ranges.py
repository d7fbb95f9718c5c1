"""Lengths that scale with the user's units, and the reference point that they give."""

import torch
from torch import Tensor

# A reference point lies this share of the front's extent past its worst values, so
# that the ends of the front have some volume.
MARGIN = 0.1


def or_magnitude(width: Tensor, value: Tensor) -> Tensor:
    """`width`, or where a range has none, the size of its one `value`, or else 1."""
    return width.where(width > 0, value.abs().where(value != 0, 1.0))


def covering(box: Tensor, X: Tensor) -> Tensor:
    """The `2 x d` box, widened to all but a tenth of the points `X` on each side.

    A model's priors are in units of its box. Results from before a search was narrowed
    would seem too far away to teach it, while one stray result must not set its scale.
    """
    spared = len(X) // 10
    low, high = X.sort(0).values[[spared, -1 - spared]]
    return torch.stack([box[0].minimum(low), box[1].maximum(high)])


def past_the_worst(worst: Tensor, best: Tensor, margin: float = MARGIN) -> Tensor:
    """A reference point for maximised objectives that lie between these values."""
    return worst - margin * or_magnitude(best - worst, worst)


def range_of(rows: Tensor) -> Tensor:
    """The positive width of each column of `n x m` values."""
    low, high = rows.aminmax(dim=0)
    return or_magnitude(high - low, high)
