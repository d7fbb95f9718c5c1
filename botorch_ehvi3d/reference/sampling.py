"""EHVI by plain Monte Carlo."""

import math

import moocore
import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count
from botorch_ehvi3d.reference.problem import Problem

# The cost of a call to moocore, in operations.
_CALL = 1e5


def monte_carlo(
    mean: ArrayLike,
    std: ArrayLike,
    Y: ArrayLike,
    ref_point: ArrayLike,
    *,
    num_samples: int = 10_000,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """An estimate of EHVI for any number of objectives, and its standard error."""
    problem = Problem(mean, std, Y, ref_point)
    count = as_count(num_samples, "num_samples", minimum=2)
    n, m = problem.front.shape
    # Exact hypervolumes cost about n^(m/2), and never more than 2^n.
    each = _CALL + 10 * 2 ** min(n, m / 2 * math.log2(n + 1), 100)
    problem.refuse_beyond(count * m, each * count * len(problem.mean))
    rng = np.random.default_rng(as_count(seed, "seed", minimum=0))
    normals = rng.standard_normal((count, m))
    front = problem.front.numpy()
    estimates = np.zeros((2, len(problem.mean)))
    for i, (mu, sigma) in enumerate(zip(problem.mean, problem.std, strict=True)):
        gains = _improvements(mu.numpy() + sigma.numpy() * normals, front)
        estimates[:, i] = gains.mean(), gains.std(ddof=1) / math.sqrt(count)
    value, error = torch.from_numpy(estimates)
    return problem.shaped(value), problem.shaped(error)


def _improvements(samples: np.ndarray, front: np.ndarray) -> np.ndarray:
    """Each sample's own box, less the part of it that the front covers."""
    gains = samples.clip(min=0).prod(1)
    for point in front:
        gains[(samples <= point).all(1)] = 0
    origin = np.zeros(front.shape[1])
    for i in np.flatnonzero(gains) if len(front) else ():
        gains[i] -= moocore.hypervolume(-np.minimum(front, samples[i]), ref=origin)
    return gains
