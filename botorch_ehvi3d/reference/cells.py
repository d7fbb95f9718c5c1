"""The grid schemes of Hupkens et al. (2015).

The front's coordinates cut the space into cells. Within a cell the improvement is
linear in each objective, so a cell needs only its probability and first moments.
"""

import math

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike
from botorch_ehvi3d.reference.problem import Problem, tails

# An elementwise pass over a table costs about as much as this many operations of a
# matrix product.
_PASS = 50


def grid_2d(
    mean: ArrayLike, std: ArrayLike, Y: ArrayLike, ref_point: ArrayLike
) -> Tensor:
    """EHVI for two objectives in O(n^2)."""
    problem = Problem(mean, std, Y, ref_point, num_objectives=2)
    x, y = problem.edges
    size = 4 * len(x) * len(y)
    problem.refuse_beyond(size, size * len(problem.mean))
    table = _area_table(_free_cells(problem), x, y)
    values = []
    for mu, sigma in problem.chunks(2 * len(x)):
        along_x, along_y = (
            torch.cat(pair) for pair in _cell_moments(problem, mu, sigma)
        )
        values.append((along_x * (table @ along_y)).sum(0))
    return problem.shaped(torch.cat(values))


def slice_update(
    mean: ArrayLike, std: ArrayLike, Y: ArrayLike, ref_point: ArrayLike
) -> Tensor:
    """EHVI for three objectives in O(n^3), known as IRS_fast.

    The correction terms of each layer of cells follow from those of the layer below,
    and serve the whole batch of candidates.
    """
    problem = Problem(mean, std, Y, ref_point, num_objectives=3)
    x, y, z = problem.edges
    size = 4 * len(x) * len(y)
    problem.refuse_beyond(2 * size, size * len(z) * (2 * len(problem.mean) + _PASS))
    # The top of the dominated space over each column of cells.
    height = x.new_zeros(len(x), len(y))
    for top_x, top_y, top_z in problem.front[problem.front[:, 2].argsort()]:
        height[: int((x < top_x).sum()), : int((y < top_y).sum())] = top_z

    values = []
    for mu, sigma in problem.chunks(2 * len(x)):
        *across, (probability, moment) = _cell_moments(problem, mu, sigma)
        along_x, along_y = map(torch.cat, across)
        volumes = x.new_zeros(2 * len(x), 2 * len(y))
        total = x.new_zeros(len(mu))
        for k, thickness in enumerate(_widths(z).tolist()):
            areas = _area_table(height <= z[k], x, y)
            layer = probability[k] * (volumes @ along_y) + moment[k] * (areas @ along_y)
            total += (along_x * layer).sum(0)
            volumes.add_(areas, alpha=thickness)
        values.append(total)
    return problem.shaped(torch.cat(values))


def center_of_mass(
    mean: ArrayLike, std: ArrayLike, Y: ArrayLike, ref_point: ArrayLike
) -> Tensor:
    """EHVI for any number of objectives in O(m n^m), the 2-term scheme.

    Each cell gives its probability times the improvement at its centre of mass.
    """
    problem = Problem(mean, std, Y, ref_point)
    m = len(problem.edges)
    cells = math.prod(map(len, problem.edges))
    problem.refuse_beyond(2 * cells, _PASS * cells * m * len(problem.mean))
    free = _free_cells(problem).double().unsqueeze(-1)
    values = []
    for mu, sigma in problem.chunks(cells):
        improvement = free
        weight = free.new_ones(())
        for j, (probability, moment) in enumerate(_cell_moments(problem, mu, sigma)):
            shape = [len(probability) if i == j else 1 for i in range(m)]
            offset = (
                (moment / probability).nan_to_num(0.0, 0.0, 0.0).view(*shape, len(mu))
            )
            widths = _widths(problem.edges[j]).view(*shape, 1)
            improvement = _sum_below(improvement * widths, j) + improvement * offset
            weight = weight * probability.view(*shape, len(mu))
        values.append((weight * improvement).flatten(end_dim=-2).sum(0))
    return problem.shaped(torch.cat(values))


def _widths(edges: Tensor) -> Tensor:
    """The last cell is endless, but nothing lies beyond it to need its width."""
    return edges.diff(append=edges[-1:])


def _sum_below(values: Tensor, dim: int) -> Tensor:
    sums = values.cumsum(dim).roll(1, dim)
    sums.select(dim, 0).zero_()
    return sums


def _cell_moments(
    problem: Problem, mean: Tensor, std: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Per objective, P(cell) and E[Y - lower edge; cell], each `cells x c`."""
    moments = []
    for edges, mu, sigma in zip(problem.edges, mean.T, std.T, strict=True):
        survival, excess = tails(edges, mu, sigma)
        beyond = _widths(edges).unsqueeze(1) * survival[1:]
        moments.append((-survival.diff(dim=0), -excess.diff(dim=0) - beyond))
    return moments


def _free_cells(problem: Problem) -> Tensor:
    free = torch.ones([len(edges) for edges in problem.edges], dtype=torch.bool)
    for point in problem.front:
        pairs = zip(problem.edges, point, strict=True)
        free[tuple(slice(int((edges < top).sum())) for edges, top in pairs)] = False
    return free


def _area_table(free: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Each cell's improvement in a plane, as a bilinear form in (1, dx) and (1, dy)."""
    i, j = free.shape
    table = x.new_zeros(2 * i, 2 * j)
    table[i:, j:] = free
    torch.cumsum(table[i:, j:-1] * y.diff(), 1, out=table[i:, 1:j])
    torch.cumsum(table[i:-1] * x.diff().unsqueeze(1), 0, out=table[1:i])
    return table
