"""Warns of told results that are allowed, but look like mistakes."""

import warnings

from botorch.exceptions import BotorchWarning
from torch import Tensor

from botorch_ehvi3d.loop.problem.space import SearchSpace
from botorch_ehvi3d.loop.state.history import History, Trial

# A point gets a warning if it is outside its bounds by this share of their range.
_FAR_OUTSIDE = 0.5


def warn_of_slips(space: SearchSpace, X: Tensor, Y: Tensor, partial: bool) -> None:
    is_far = _is_far(space, X)
    if is_far.any():
        row, column = is_far.nonzero()[0].tolist()
        warnings.warn(
            f"Row {row} of `X` has {float(X[row, column]):g} in column {column}, far "
            "outside the `bounds`. It is kept; check the units and the column order.",
            BotorchWarning,
            stacklevel=3,
        )
    if not partial and (count := int((Y.isnan().any(1) & Y.isfinite().any(1)).sum())):
        warnings.warn(
            f"{count} rows of `Y` are partly NaN and count as failed. If those values "
            "were only not measured, pass `partial=True`.",
            BotorchWarning,
            stacklevel=3,
        )


def warn_of_stale_points(num_pending: int) -> None:
    warnings.warn(
        f"These results answer no pending point, and {num_pending} points are still "
        "pending, some from before the last `ask`. If you ran rounded or changed "
        "settings in their place, say which with `asked=`; otherwise `withdraw` them.",
        BotorchWarning,
        stacklevel=3,
    )


def warn_of_far_points(history: History, trials: list[Trial]) -> None:
    """For a campaign, whose inputs have names."""
    X = history.inputs(trials)
    for row, j in _is_far(history.settings.space, X).nonzero()[:1].tolist():
        warnings.warn(
            f"Trial {trials[row].number} has {float(X[row, j]):g} for "
            f"{history.input_names[j]!r}, far outside its range. It is kept; check the "
            "units, and tell it again if it is wrong.",
            BotorchWarning,
            stacklevel=3,
        )


def _is_far(space: SearchSpace, X: Tensor) -> Tensor:
    return (space.to_unit(X) - 0.5).abs() > 0.5 + _FAR_OUTSIDE
