"""Checks the known variances of the noise."""

from collections.abc import Sequence

from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float, paired
from botorch_ehvi3d.tables.arrays import is_table_or_file, read_array


def as_variances(
    Y_var: ArrayLike, Y: Tensor, names: Sequence[str], labelled: ArrayLike
) -> Tensor:
    """One for each entry of the `n x o` outputs `Y`, with NaN where it is not known.

    Args:
        names: Those of the outputs. A table of variances may have only some.
        labelled: The table whose order the rows of `Y` have.
    """
    if is_table_or_file(Y_var):
        table = read_array(Y_var, "Y_var", names, Y.shape[1], may_lack=True)
        Y_var = paired(table, labelled, "`Y` and `Y_var`")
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
