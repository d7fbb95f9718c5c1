"""Checks the known variances of the noise."""

from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float


def as_variances(Y_var: ArrayLike, Y: Tensor) -> Tensor:
    """One for each entry of the `n x o` outputs `Y`, with NaN where it is not known."""
    variances = as_float(Y_var, "Y_var").detach().to(Y)
    if variances.shape == (len(Y),) and Y.shape[1] == 1:
        variances = variances.unsqueeze(1)
    if variances.shape not in ((), Y.shape[1:], (1, Y.shape[1]), Y.shape):
        raise ValueError(
            f"`Y_var` has shape {tuple(variances.shape)}. Pass one variance per entry "
            f"of `Y`, which is {tuple(Y.shape)}, one per output, or one for all."
        )
    variances = variances.expand_as(Y).where(Y.isfinite(), float("nan"))
    if len(bad := ((variances < 0) | variances.isinf()).nonzero()):
        row, column = bad[0].tolist()
        raise ValueError(
            f"`Y_var` is {float(variances[row, column]):g} for row {row} of output "
            f"{column}. Pass finite variances of at least 0, or NaN if one is unknown."
        )
    return variances
