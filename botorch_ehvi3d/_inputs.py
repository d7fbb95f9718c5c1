"""Turns what users pass into checked tensors and numbers."""

import math
import sys
from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from botorch_ehvi3d.tables.arrays import Array, is_table, is_table_or_file, read_array

# A tensor, NumPy array, DataFrame or nested sequence of numbers.
ArrayLike: TypeAlias = Any
Maximize: TypeAlias = bool | Sequence[bool]

# The headers of bounds that have a row for each input, and not a column.
_ENDS = [
    ["low", "high"],
    ["lower", "upper"],
    ["min", "max"],
    ["lo", "hi"],
    ["lb", "ub"],
]

# Past these, a job would exhaust memory or patience.
MAX_OBSERVATIONS = 25_000
MAX_INPUTS = 4_000
MAX_BATCH_SIZE = 30_000


def as_float(value: ArrayLike, name: str) -> Tensor:
    """Keep float32 and float64, widen half to float32, make all else float64."""
    if not isinstance(value, Tensor):
        value = _to_tensor(value, name)
    elif isinstance(value, torch.masked.MaskedTensor):
        value = as_float(value.get_data(), name).where(value.get_mask(), math.nan)
    if value.dtype in (torch.float32, torch.float64):
        return value
    if value.is_complex():
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    return value.float() if value.is_floating_point() else value.double()


def _to_tensor(value: ArrayLike, name: str) -> Tensor:
    if is_table(value):
        return torch.from_numpy(read_array(value, name).values.copy())
    try:
        if isinstance(value, list | tuple) and any(map(_needs_care, value)):
            return torch.stack([as_float(row, name) for row in value])
        if np.ma.isMaskedArray(value):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            raise TypeError("times have no unit here; convert them, say to seconds")
        if array.dtype == object and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)
        if array.dtype != np.float32 and array.dtype.kind != "c":
            array = array.astype(np.float64)
        return torch.from_numpy(array.copy())
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"`{name}` must hold only numbers, in rows of equal length ({error})."
        ) from error


def _needs_care(item: Any) -> bool:
    """Whether NumPy would drop its graph or its mask."""
    if isinstance(item, list | tuple):
        return any(map(np.ma.isMaskedArray, item))
    return isinstance(item, Tensor | np.ma.MaskedArray)


def as_table(
    value: ArrayLike, name: str, names: Sequence[str] = (), width: int | None = None
) -> ArrayLike:
    """A table or a file as an `Array`, with any `names` matched; all else as it is."""
    if is_table_or_file(value):
        return read_array(value, name, names, width)
    return value


def names_of(*values: ArrayLike) -> Sequence[str]:
    """Those of the first of these results of `as_table` that has any."""
    return next((x.names for x in values if isinstance(x, Array) and x.names), ())


def as_tables_of_objectives(
    Y: ArrayLike, ref_point: ArrayLike
) -> tuple[ArrayLike, ArrayLike, Sequence[str]]:
    """`as_table` of both, in the order of `Y`'s names, and the names of either."""
    Y = as_table(Y, "Y")
    ref_point = as_table(ref_point, "ref_point", names_of(Y))
    return Y, ref_point, names_of(Y, ref_point)


def labelled(*values: ArrayLike) -> ArrayLike:
    """The first of these results of `as_table` whose rows have labels, if any has."""
    return next((x for x in values if isinstance(x, Array) and x.labels), None)


def paired(rows: ArrayLike, others: ArrayLike, what: str) -> ArrayLike:
    """`rows` in the order of the `others`, if both are tables with labels."""
    if isinstance(rows, Array) and isinstance(others, Array):
        return rows.paired_with(others, what)
    return rows


def as_rows(
    value: ArrayLike,
    name: str,
    width: int | None = None,
    *,
    finite: bool = True,
    names: Sequence[str] = (),
) -> Tensor:
    """Return a detached `n x width` matrix. A flat vector is one row."""
    rows = as_float(as_table(value, name, names), name).detach()
    if rows.ndim == 1 and len(rows) == 0:
        if width is None:
            raise ValueError(
                f"`{name}` is empty and has no columns. Give it the shape `0 x m`."
            )
        rows = rows.reshape(0, width)
    elif rows.ndim == 1:
        rows = rows.unsqueeze(0)
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"`{name}` has shape {tuple(rows.shape)}. Pass a matrix with one row per "
            "point and no batch dimensions."
        )
    if width is not None and rows.shape[1] != width:
        raise ValueError(
            f"`{name}` has {rows.shape[1]} columns but needs {width}. Pass one row "
            f"of {width} values per point."
        )
    if finite and not rows.isfinite().all():
        first = int((~rows.isfinite()).any(dim=1).nonzero()[0])
        raise ValueError(
            f"`{name}` holds NaN or infinity, first in row {first}. Drop those rows "
            "or replace their values."
        )
    return rows


def as_ref_point(
    value: ArrayLike,
    num_objectives: int | None = None,
    *,
    finite: bool = True,
    names: Sequence[str] = (),
) -> Tensor:
    """Return a detached vector with one entry per objective."""
    if value is None:
        raise ValueError(
            "`ref_point` is required. Pass the worst value of interest for each "
            "objective."
        )
    ref_point = as_float(as_table(value, "ref_point", names), "ref_point").detach()
    if ref_point.ndim == 2 and len(ref_point) == 1:
        ref_point = ref_point[0]
    if ref_point.ndim != 1 or len(ref_point) == 0:
        raise ValueError(
            f"`ref_point` has shape {tuple(ref_point.shape)}. Pass a flat list with "
            "one value per objective."
        )
    if num_objectives is not None and len(ref_point) != num_objectives:
        raise ValueError(
            f"`ref_point` has {len(ref_point)} values but there are {num_objectives} "
            "objectives. Pass one value per objective."
        )
    if ref_point.isnan().any() or (finite and ref_point.isinf().any()):
        raise ValueError(
            f"`ref_point` is {ref_point.tolist()}. Replace NaN and infinity with the "
            "worst value of interest."
        )
    return ref_point


def as_bounds(
    value: ArrayLike,
    name: str,
    width: int | None = None,
    *,
    finite: bool = True,
    strict: bool = True,
    names: Sequence[str] = (),
) -> Tensor:
    """Return a detached `2 x width` matrix of lower and upper limits."""
    table = as_table(value, name, names)
    if [header.casefold() for header in names_of(table)] in _ENDS:
        raise ValueError(
            f"`{name}` has the columns {names_of(table)}. Pass a row of lower limits "
            "and then a row of upper limits, as `.T` makes of a DataFrame."
        )
    bounds = as_float(table, name).detach()
    if bounds.ndim != 2 or len(bounds) != 2 or width not in (None, bounds.shape[1]):
        raise ValueError(
            f"`{name}` has shape {tuple(bounds.shape)} but must be 2 x {width or 'd'}: "
            "a row of lower limits, then a row of upper limits."
        )
    if bounds.isnan().any() or (finite and bounds.isinf().any()):
        remedy = "finite numbers" if finite else "numbers, or infinity for an open end"
        raise ValueError(f"`{name}` is {bounds.tolist()}. Use {remedy}.")
    is_inverted = bounds[0] >= bounds[1] if strict else bounds[0] > bounds[1]
    if inverted := [i for i, flag in enumerate(is_inverted) if flag]:
        raise ValueError(
            f"`{name}` is inverted or empty in columns {inverted}. Put the lower "
            f"limits in the first row, {'strictly ' * strict}below the upper ones."
        )
    return bounds


def as_signs(
    maximize: ArrayLike,
    num_objectives: int,
    of: str = "objectives",
    names: Sequence[str] = (),
) -> Tensor:
    """Return +1 for each maximised objective and -1 for each minimised one."""
    maximize = tree_map_only(Tensor, lambda x: x.tolist(), as_flags(maximize, names))
    flags = np.asarray(maximize)
    if (
        np.ma.is_masked(maximize)
        or flags.dtype != bool
        or flags.shape not in ((), (num_objectives,))
    ):
        raise ValueError(
            f"`maximize` is {maximize!r}. Pass True, False, or one of them for each "
            f"of the {num_objectives} {of}."
        )
    return torch.from_numpy(np.where(flags, 1.0, -1.0) * np.ones(num_objectives))


def as_flags(maximize: ArrayLike, names: Sequence[str]) -> ArrayLike:
    """`maximize` as a list in the order of `names`, if it has names of its own."""
    if not is_table(maximize):
        return maximize
    numbers = read_array(maximize, "maximize", names).values.ravel().tolist()
    return [{0.0: False, 1.0: True}.get(number, number) for number in numbers]


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(
            f"`{name}` is {value!r}. Pass a whole number of at least {minimum}."
        )
    return int(value)


def as_gaussian(
    mean: ArrayLike, std: ArrayLike, num_objectives: int, names: Sequence[str] = ()
) -> tuple[Tensor, Tensor]:
    """Return `mean` and `std` as `... x num_objectives` tensors, graphs intact."""
    tensors = [isinstance(x, Tensor) for x in (mean, std)]
    if not all(tensors):
        mean = as_table(mean, "mean", names)
        std = as_table(std, "std", names or names_of(mean))
        std = paired(std, mean, "`mean` and `std`")
    mean = as_float(mean, "mean")
    std = as_float(std, "std")
    if tensors[0] != tensors[1]:
        like = mean if tensors[0] else std
        mean = mean.to(like)
        std = std.to(like)
    elif mean.dtype != std.dtype:
        mean = mean.double()
        std = std.double()
    if mean.shape[-1:] != (num_objectives,):
        raise ValueError(
            f"`mean` has shape {tuple(mean.shape)}. Its last dimension must hold the "
            f"{num_objectives} objectives."
        )
    if mean.shape != std.shape:
        try:
            mean, std = torch.broadcast_tensors(mean, std)
        except RuntimeError:
            raise ValueError(
                f"`std` has shape {tuple(std.shape)} and `mean` {tuple(mean.shape)}. "
                "Pass one standard deviation per mean."
            ) from None
    if mean.numel() == 0:
        return mean, std
    low, high = (mean.detach() if mean.requires_grad else mean).aminmax()
    if not -math.inf < low.item() <= high.item() < math.inf:
        raise ValueError("`mean` holds NaN or infinity. Pass finite predictions.")
    low, high = (std.detach() if std.requires_grad else std).aminmax()
    if not 0 <= low.item() <= high.item() < math.inf:
        raise ValueError(
            "`std` holds a negative value, NaN or infinity. Pass finite standard "
            "deviations of at least 0."
        )
    return mean, std


def check_model_size(num_observations: int, num_inputs: int, name: str) -> None:
    """Refuse to fit a model to the data that `name` holds, if they are too large."""
    if num_observations > MAX_OBSERVATIONS:
        raise ValueError(
            f"{name} holds {num_observations:,} observations, past the limit of "
            f"{MAX_OBSERVATIONS:,} for a model. Keep the best rows and a sample of the "
            "rest, or use `hype.optimize` on a function this cheap."
        )
    if num_inputs > MAX_INPUTS:
        raise ValueError(
            f"{name} has {num_inputs:,} inputs, past the limit of {MAX_INPUTS:,} for a "
            "model. Fix some, or project them onto fewer."
        )
