"""Warns of told results that are allowed, but look like mistakes."""

from torch import Tensor

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.loop.proposal.context import matches
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.loop.state.trial import Trial
from botorch_ehvi3d.problem.given import as_names
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.space import SearchSpace


def warn_of_slips(space: SearchSpace, X: Tensor, Y: Tensor, partial: bool) -> None:
    is_far = _is_far(space, X)
    if is_far.any():
        row, column = is_far.nonzero()[0].tolist()
        warn(
            f"Row {row} of `X` has {float(X[row, column]):g} in column {column}, far "
            "outside the `bounds`. It is kept; check the units and the column order."
        )
    if not partial and (count := int((Y.isnan().any(1) & Y.isfinite().any(1)).sum())):
        warn(
            f"{count} rows of `Y` are partly NaN and count as failed. If those values "
            "were only not measured, pass `partial=True`."
        )


def warn_of_stale_points(num_pending: int) -> None:
    warn(
        f"These results answer no pending point, and {num_pending} points are still "
        "pending, some from before the last `ask`. If you ran rounded or changed "
        "settings in their place, say which with `asked=`; otherwise `withdraw` them."
    )


def warn_of_told_trials(history: History, trials: list[Trial]) -> None:
    """For a campaign, whose inputs and outputs have names."""
    problem, X, Y = history.problem, history.inputs(trials), history.outputs(trials)
    space, names, texts = problem.space, list(problem.inputs), []
    is_far, is_barred = _is_far(space, X), ~space.reaches(X) & Y.isfinite().any(1)
    for row, j in is_far.nonzero()[:1].tolist():
        texts.append(
            f"Trial {trials[row].number} has {float(X[row, j]):g} for {names[j]!r}, "
            "far outside its range. It is kept; check the units, and tell it again "
            "if it is wrong."
        )
    if rows := (is_barred & ~is_far.any(1)).nonzero().flatten().tolist():
        x, cause = X[rows[0]], "a constraint"
        if (beyond := (space.to_unit(x[None])[0] - 0.5).abs()).max() > 0.5 + MEASURING:
            j = int(beyond.argmax())
            cause = f"the range of {names[j]!r}, with {float(x[j]):g}"
        texts.append(
            f"Trial {trials[rows[0]].number} breaks {cause}. It teaches the model, "
            f"but is barred from the front (trials like it: {len(rows)}). "
            "If such settings are acceptable, `revise` the campaign to allow "
            "them."
        )
    low, high = problem.output_bounds()
    for row, j in ((low > Y) | (high < Y)).nonzero()[:1].tolist():
        texts.append(
            f"Trial {trials[row].number} has {float(Y[row, j]):g} for "
            f"{list(problem.outputs)[j]!r}, past its `output_bounds`. It is kept, and "
            "the model takes it to be on that bound."
        )
    for text in texts:
        warn(text)


def warn_of_other_contexts(history: History) -> None:
    """If a number such as the humidity is all that keeps every result off the front."""
    X = history.inputs(history.succeeded if history.context else [])
    is_rival, is_here = matches(history.problem.space, X, history.context)
    if is_rival.any() and not is_here.any():
        warn(
            "No trial was measured in today's context, "
            f"{as_names(history.problem, history.context)}, so its front is empty. "
            "`front(predicted=True)` has what the model expects there."
        )


def _is_far(space: SearchSpace, X: Tensor) -> Tensor:
    """Outside its bounds by more than half of their range."""
    return (space.to_unit(X) - 0.5).abs() > 1
