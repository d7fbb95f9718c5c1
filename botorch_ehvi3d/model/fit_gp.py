"""The public way to the loop's model."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default
from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_bounds,
    as_float,
    as_rows,
    as_signs,
    as_table,
    check_model_size,
    labelled,
    names_of,
    paired,
)
from botorch_ehvi3d._threads import one_thread
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.geometry.ranges import covering, or_magnitude
from botorch_ehvi3d.model.driver import Start, fit_outputs
from botorch_ehvi3d.model.output import Findings, Output
from botorch_ehvi3d.model.output_gp import read_hyperparameters
from botorch_ehvi3d.model.search import is_restart_due
from botorch_ehvi3d.model.variances import as_variances
from botorch_ehvi3d.model.variant import Domain
from botorch_ehvi3d.posterior.own_models import FittedModelList
from botorch_ehvi3d.problem.cube import Inputs
from botorch_ehvi3d.problem.definition import as_noisy, keeps_outliers
from botorch_ehvi3d.tables.sheets import is_pandas

# Per output. A posterior needs memory in the square of this.
_MAX_MODELLED = 5000


@cpu_by_default
def fit_gp(
    X: ArrayLike,
    Y: ArrayLike,
    bounds: ArrayLike | None = None,
    *,
    noisy: bool | None = None,
    Y_var: ArrayLike | None = None,
    maximize: Maximize | None = None,
    start: Model | None = None,
    output_bounds: ArrayLike | None = None,
    outliers: str = "auto",
) -> ModelListGP:
    """Fit one GP per output, each with the kernel and the warp that suit it best.

    An output chooses between an RBF and a Matern 5/2 kernel, whether it has noise, and
    whether to compress a long tail with a shifted log. Values that tie at an end, such
    as yields of 0, are censored, and the posterior stops there. If you pass `maximize`,
    penalty values such as 1e10 count as a little worse than the worst real one, and a
    bad reading that nothing else explains is left out. The posterior is in the units of
    `Y`, and the model's list `inferred` says for each output what was so concluded.

    Args:
        X: `n x d` inputs. The model takes their device, and is float32 if `X` and `Y`
            both are; the fit itself is in float64 on the CPU.
        Y: `n x o` outputs, with NaN for a value that was not measured.
        bounds: `2 x d` limits of the search. With them, the prior mean expects worse
            values toward their faces, by as much as the data bear out. Without them
            it does not, and the inputs are scaled by the range of `X`.
        noisy: Whether repeating an evaluation gives different values. By default that
            is inferred for each output.
        Y_var: The known variances of that noise: `n x o`, one per output, or one.
            Where one is NaN, the noise is inferred.
        maximize: Whether larger is better, for all outputs or for each. It says which
            way is worse, for the prior mean and for long tails. For a constrained
            output, say whether larger is on the feasible side. Without it, the prior
            takes larger for better, and every reading counts as told.
        start: An earlier result of `fit_gp`, from which the fit is faster.
        output_bounds: `2 x o` values at which the outputs end: infinite where one does
            not, and NaN where that is to be inferred.
        outliers: `"keep"` takes no value for a penalty or a glitch.

    Returns:
        A `ModelListGP` of `SingleTaskGP`s, in evaluation mode. Its `latent_model()`
        is a copy without warps and ends, for criteria that need Gaussians.

    Example:
        >>> model = fit_gp(train_X, train_Y, bounds, maximize=False)
        >>> acqf = LogEHVI(model, ref_point, Y=train_Y, maximize=False)
    """
    X_table = as_table(X, "X")
    Y_table = _as_paired(Y, X_table)
    input_names = names_of(X_table)
    output_names = names_of(Y_table)
    X = as_rows(X_table, "X")
    check_model_size(len(X), X.shape[1], "`X`")
    Y = _as_outputs(Y_table, len(X))
    like = X.new_empty(0, dtype=torch.promote_types(X.dtype, Y.dtype))
    X = X.cpu().double()
    Y = Y.cpu().double()
    box = _span(X)
    if bounds is not None:
        box = as_bounds(bounds, "bounds", X.shape[1], names=input_names)
    box = covering(box.cpu().double(), X)
    variances: Any = [None] * Y.shape[1]
    if Y_var is not None:
        variances = as_variances(Y_var, Y, output_names, labelled(Y_table, X_table)).T
    directions = True if maximize is None else maximize
    signs = as_signs(directions, Y.shape[1], "outputs", output_names).to(Y)
    ends = _as_ends(as_table(output_bounds, "output_bounds", output_names), Y.shape[1])
    # A reading that is far too bad one way would be the best one the other way.
    keeps = keeps_outliers(outliers) or maximize is None
    _warn_of_the_limit(Y)
    starts, restart = _as_starts(start, box, Y)
    outputs = [
        Output(
            Y[:, j],
            -float(signs[j]),
            as_noisy(noisy),
            variances[j],
            bounds=ends[j],
            keeps_outliers=keeps,
            has_bowl=bounds is not None,
        )
        for j in range(Y.shape[1])
    ]
    domain = Domain(X, box, Inputs(X.shape[1]), torch.finfo(like.dtype).eps)
    with one_thread():
        domains = [domain] * len(outputs)
        gps = fit_outputs(domains, outputs, starts, restart, _MAX_MODELLED, signs.mul)
    with torch.inference_mode(False):
        model = FittedModelList(*(gp.as_model() for gp in gps)).eval().to(like)
    model.input_names = list(input_names)
    model.output_names = list(output_names)
    model.inferred = [
        {
            "noisy": gp.findings.is_noisy,
            "floor": gp.findings.floor,
            "ceiling": gp.findings.ceiling,
            "penalties": list(gp.findings.penalties),
            "glitches": sorted(gp.findings.glitches),
        }
        for gp in gps
    ]
    _warn_of_discounts([gp.findings for gp in gps], Y, start)
    return model


def _as_paired(Y: ArrayLike, X: ArrayLike) -> ArrayLike:
    """A Series is one output here, whatever its labels are."""
    if is_pandas(Y, "Series") and len(Y) == len(as_rows(X, "X")):
        Y = Y.to_frame()
    return paired(as_table(Y, "Y"), X, "`X` and `Y`")


def _as_ends(output_bounds: ArrayLike | None, o: int) -> list[tuple[float, float]]:
    if output_bounds is None:
        return [(math.nan, math.nan)] * o
    ends = as_float(output_bounds, "output_bounds").detach().cpu()
    open_ends = ends.new_tensor([[-math.inf], [math.inf]])
    filled = ends.where(~ends.isnan(), open_ends) if ends.shape == (2, o) else ends
    as_bounds(filled, "output_bounds", o, finite=False)
    return [(low, high) for low, high in ends.T.tolist()]


def _warn_of_discounts(findings: list[Findings], Y: Tensor, start: Any) -> None:
    """Of those that the fit which this one starts from has not warned of."""
    earlier = getattr(start, "inferred", None) or [{}] * len(findings)
    for j, (found, old) in enumerate(zip(findings, earlier, strict=True)):
        known = {*old.get("penalties", ()), *old.get("glitches", ())}
        if new := {i: x for i, x in found.discounted().items() if i not in known}:
            row = min(new)
            warn(
                f"Row {row} of `Y` has {float(Y[row, j]):g} for output {j}, which the "
                f"model takes for a {new[row]}. The model's `inferred` lists all such "
                'rows. Pass `outliers="keep"` if they are real.'
            )


def _as_outputs(Y: ArrayLike, n: int) -> Tensor:
    Y = as_float(Y, "Y")
    Y = as_rows(Y.unsqueeze(1) if Y.shape == (n,) else Y, "Y", finite=False)
    if len(Y) != n or n == 0:
        raise ValueError(
            f"`X` has {n} rows and `Y` has {len(Y)}. Pass one row of outputs per "
            "point, for at least one point."
        )
    if Y.isinf().any():
        raise ValueError(
            f"`Y` holds infinity, first in row {int(Y.isinf().nonzero()[0, 0])}. Use "
            "NaN for a value that was not measured, or a large finite penalty."
        )
    if empty := Y.isnan().all(0).nonzero().flatten().tolist():
        raise ValueError(
            f"`Y` holds only NaN in columns {empty}. Measure each output at least "
            "once, or leave it out."
        )
    return Y


def _count_rows(Y: Tensor) -> int:
    """Those of the output that was measured most often."""
    return int((~Y.isnan()).sum(0).max())


def _warn_of_the_limit(Y: Tensor) -> None:
    if (count := _count_rows(Y)) > _MAX_MODELLED:
        warn(
            f"`Y` has {count:,} values of an output, and the model takes "
            f"{_MAX_MODELLED:,}: half from the rows that it expects nearest the front, "
            "and half from all over the box. To choose them yourself, pass fewer rows."
        )


def _span(X: Tensor) -> Tensor:
    lower, upper = X.aminmax(dim=0)
    width = or_magnitude(upper - lower, lower)
    return torch.stack([lower, upper.where(upper > lower, lower + width)])


def _as_starts(
    start: Model | None, bounds: Tensor, Y: Tensor
) -> tuple[Sequence[Start], bool]:
    """Each output's earlier hyperparameters, and whether to try cold starts too."""
    if start is None:
        return [None] * Y.shape[1], True
    earlier = read_hyperparameters(start, bounds)
    if earlier is None or len(earlier[0]) != Y.shape[1]:
        raise ValueError(
            f"`start` must be a result of `fit_gp` with {bounds.shape[1]} inputs and "
            f"{Y.shape[1]} outputs. Pass one, or leave it out."
        )
    starts, rows_before = earlier
    return starts, is_restart_due(rows_before, min(_count_rows(Y), _MAX_MODELLED))
