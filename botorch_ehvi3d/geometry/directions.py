"""Unit directions from the reference point into the positive orthant."""

import math

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.special import betaincinv
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ehvi3d._inputs import ArrayLike, as_rows

NUM_DIRECTIONS = 200
# The ASF divides by each component, so one near 0 would magnify that objective's
# uncertainty until it swamps all other directions.
_MIN_COMPONENT = 1e-3


def spread_directions(num_objectives: int, count: int, seed: int) -> Tensor:
    """A simplex lattice for two objectives, uniform unit vectors for more."""
    if num_objectives == 2:
        # The midpoints of the lattice's cells, which stay off the axes.
        share = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        return _to_unit_length(torch.stack([share, 1 - share], dim=1))
    normals = draw_sobol_normal_samples(
        num_objectives, count, dtype=torch.float64, seed=seed
    )
    return _to_unit_length(normals.abs())


def uniform_directions(num_objectives: int, count: int, seed: int) -> Tensor:
    """Unit vectors that cover the sphere's positive part evenly enough to integrate.

    The squares of a uniform vector's components are Dirichlet(1/2). Drawn one by one,
    they take a Sobol sequence of one dimension less than normals do.
    """
    squares = []
    left = torch.ones(count, dtype=torch.float64)
    engine = SobolEngine(max(num_objectives - 1, 1), scramble=True, seed=seed)
    levels = engine.draw(count, dtype=torch.float64).T.numpy()
    for rest, level in zip(range(num_objectives - 1, 0, -1), levels, strict=False):
        squares.append(left * torch.from_numpy(betaincinv(0.5, rest / 2, level)))
        left = left - squares[-1]
    return _to_unit_length(torch.stack([*squares, left], 1).sqrt())


def orthant_volume(m: int) -> float:
    """The volume of the positive part of the unit ball in `m` dimensions."""
    return math.exp(m / 2 * math.log(math.pi / 4) - math.lgamma(m / 2 + 1))


def as_directions(directions: ArrayLike, num_objectives: int) -> Tensor:
    rows = as_rows(directions, "directions", num_objectives).cpu().double()
    if len(rows) == 0 or (rows < 0).any() or (rows.sum(1) == 0).any():
        raise ValueError(
            "`directions` needs at least one row, no negative entry and no row of "
            "zeros. Give positive weights, also for minimised objectives."
        )
    return _to_unit_length(rows)


def _to_unit_length(rows: Tensor) -> Tensor:
    rows = (rows / rows.norm(dim=1, keepdim=True)).clamp_min(_MIN_COMPONENT)
    return rows / rows.norm(dim=1, keepdim=True)
