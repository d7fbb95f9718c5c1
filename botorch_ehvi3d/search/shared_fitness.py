"""HypE's shared fitness I_h^k (Bader and Zitzler, 2011), for maximisation.

Points `Y` (`n x m`) and reference points `R` (`r x m`) are float64 on the CPU.
"""

import math

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.search.variation import uniform

_CELLS_PER_BLOCK = 2**19


def share_by_count(n: int, k: int) -> Tensor:
    """What one of i dominators gets of a region: alpha_i / i of Theorem 3.7."""
    shares = torch.zeros(n + 1, dtype=torch.float64)
    j = torch.arange(1, k, dtype=torch.float64)
    shares[1] = 1.0
    shares[2 : k + 1] = ((k - j) / (n - j)).cumprod(0) / (j + 1)
    return shares


def exact_fitness(Y: Tensor, R: Tensor, k: int) -> Tensor:
    """Sum over the grid that the coordinates span, for up to three objectives."""
    n = len(Y)
    shares = share_by_count(n, k)
    corners = torch.cat([Y.maximum(R.amin(0)), R])
    # Missing objectives are one cell deep.
    depth = (torch.arange(len(corners)) < n).to(Y).unsqueeze(1)
    corners = torch.cat([corners, depth.expand(-1, 3 - Y.shape[1])], dim=1)
    widths = []
    below = []
    for column in corners.T:
        edges, position = column.unique(return_inverse=True)
        widths.append(edges.diff())
        # Row i marks the cells of this axis that lie below corner i.
        below.append(torch.arange(len(edges) - 1) < position.unsqueeze(1))
    fitness = Y.new_zeros(n)
    if any(len(width) == 0 for width in widths):
        return fitness

    # Slices go up the first axis. `counts` are the dominators of a slice's cells,
    # and `shared` holds the shares collected so far, per unit of area.
    top = below[0][:n].sum(1)
    in_x = below[1][:n].int()
    in_y = below[2][:n].int()
    length_x = in_x * widths[1]
    length_y = in_y * widths[2]
    counts = (in_x.T.to(Y) @ in_y.to(Y)).int()
    shared = torch.zeros_like(counts, dtype=Y.dtype)
    step = max(_CELLS_PER_BLOCK // counts.numel(), 1)
    for start in range(0, len(widths[0]), step):
        levels = slice(start, start + step)
        thickness = widths[0][levels]
        leaving = (top >= start) & (top < start + step) & (top < len(widths[0]))
        lost = counts.new_zeros(len(thickness), *counts.shape)
        footprints = in_x[leaving, :, None] * in_y[leaving, None, :]
        lost.index_add_(0, top[leaving] - start, footprints)
        block_counts = counts - lost.cumsum_(0)
        block = shares.index_select(0, block_counts.flatten()).view_as(lost)
        if len(R) > 1:
            above = [(~side[n:]).to(Y) for side in below]
            block *= torch.einsum("rz,rx,ry->zxy", above[0][:, levels], *above[1:]) > 0
        block *= thickness.view(-1, 1, 1)
        block[0] += shared
        block.cumsum_(0)
        ending = (top > start) & (top <= start + step)
        columns = block[top[ending] - start - 1] @ length_y[ending].unsqueeze(-1)
        fitness[ending] = (columns.squeeze(-1) * length_x[ending]).sum(1)
        counts = block_counts[-1]
        shared = block[-1]
    return fitness


class SampledFitness:
    """Monte Carlo estimates (Algorithm 3) from one set of samples, as points leave.

    Samples fill the bounding box, as in the paper, unless the points' own boxes
    together are smaller. With many objectives they are, by far, and the bounding
    box would hardly ever give a hit; samples are then drawn from those boxes.

    Attributes:
        log_unit: The log of the volume in which `estimate` is measured.
    """

    def __init__(
        self, Y: Tensor, R: Tensor, num_samples: int, generator: Generator
    ) -> None:
        floor = R.amin(0)
        sides = (Y - floor).clamp_min(0)
        log_volumes = sides.log().sum(1)
        log_total = log_volumes.logsumexp(0)
        log_bounding = sides.amax(0).log().sum()
        from_own_boxes = bool(-math.inf < log_total < log_bounding)
        if from_own_boxes:
            # Evenly spaced quantiles give each box its fair number of samples.
            quantiles = torch.arange(num_samples) + uniform((1,), generator)
            owners = torch.searchsorted(
                log_volumes.softmax(0).cumsum(0), quantiles / num_samples
            )
            reach = sides[owners.clamp_max(len(Y) - 1)].T
        else:
            reach = sides.amax(0).unsqueeze(1)
        samples = uniform((Y.shape[1], num_samples), generator) * reach

        hits = _all_above(sides, samples)
        counts = hits.sum(0)
        is_useful = (counts > 0) & _all_above(floor - R, -samples, strictly=False).any(
            0
        )
        self._hits = hits[:, is_useful].double()
        self._counts = counts[is_useful]
        self._weights = 1 / self._counts.double() if from_own_boxes else Y.new_ones(())
        self._size = len(Y)
        log_sampled = log_total if from_own_boxes else log_bounding
        self.log_unit = float(log_sampled) - math.log(num_samples)

    def estimate(self, k: int) -> Tensor:
        """I_h^k of every original row; those of removed rows mean nothing."""
        return self._hits @ (
            share_by_count(self._size, k)[self._counts] * self._weights
        )

    def remove(self, row: int) -> None:
        self._counts -= self._hits[row].long()
        self._size -= 1


def _all_above(points: Tensor, samples: Tensor, strictly: bool = True) -> Tensor:
    """Which of `n x m` points exceed which of `m x s` samples everywhere."""
    compare = torch.gt if strictly else torch.ge
    result = torch.ones(len(points), samples.shape[1], dtype=torch.bool)
    for column, row in zip(points.T, samples, strict=True):
        result &= compare(column.unsqueeze(1), row)
    return result
