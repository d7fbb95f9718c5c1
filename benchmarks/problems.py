"""Test problems with their true fronts. All objectives are minimised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.test_functions.multi_objective import WeldedBeam
from numpy.typing import NDArray
from torch import Tensor

try:
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions
except ImportError as error:
    raise SystemExit('The examples need pymoo: pip install ".[examples]"') from error

ZDT = ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"]
DTLZ = [f"dtlz{i}" for i in range(1, 8)]
NAMES = [*ZDT, *DTLZ, "welded_beam"]
FRONT_SIZE = 10_000


@dataclass(frozen=True)
class Problem:
    name: str
    bounds: Tensor
    num_objectives: int
    evaluate: Callable[[NDArray], NDArray]

    def __call__(self, X: Tensor) -> Tensor:
        """`d` or `n x d` in, `m` or `n x m` out."""
        return torch.from_numpy(self.evaluate(X.numpy()))

    @property
    def front(self) -> NDArray:
        """About 10,000 points of the true front."""
        return _true_front(self.name, self.num_objectives)

    @property
    def ref_point(self) -> NDArray:
        """A tenth of the true front's extent past its nadir."""
        return self.front.max(0) + 0.1 * np.ptp(self.front, axis=0)

    def igd_plus(self, Y: Tensor) -> float:
        """IGD+; for the welded beam, whose units differ, on the front's own scale."""
        scale = np.ptp(self.front, axis=0) if self.name == "welded_beam" else 1.0
        found = moocore.filter_dominated(Y.numpy() / scale)
        return moocore.igd_plus(found, ref=self.front / scale)

    def hypervolume(self, Y: Tensor, ref_point: NDArray | None = None) -> float:
        """As a share of the true front's."""
        ref = self.ref_point if ref_point is None else ref_point
        whole = moocore.hypervolume(self.front, ref=ref)
        return moocore.hypervolume(Y.numpy(), ref=ref) / whole


def make_problem(name: str, num_objectives: int = 3, dim: int | None = None) -> Problem:
    """ZDT has 2 objectives and 8 inputs by default, DTLZ 6 inputs."""
    if name == "welded_beam":
        beam: Any = WeldedBeam()
        return Problem(name, beam.bounds.double(), 3, partial(_welded_beam, beam))
    if name in ZDT:
        source = get_problem(name, n_var=dim or 8)
    else:
        source = get_problem(name, n_var=dim or 6, n_obj=num_objectives)
    bounds = torch.tensor(np.stack([source.xl, source.xu]))
    return Problem(name, bounds, source.n_obj, source.evaluate)


def _welded_beam(beam: WeldedBeam, X: NDArray) -> NDArray:
    """Cost, deflection and the summed constraint violation."""
    points = torch.from_numpy(X)
    violation = (-beam.evaluate_slack_true(points)).clamp_min(0).sum(-1, keepdim=True)
    return torch.cat([beam.evaluate_true(points), violation], -1).numpy()


@cache
def _true_front(name: str, m: int) -> NDArray:
    if name in ZDT:
        return get_problem(name).pareto_front(FRONT_SIZE)
    if name == "welded_beam":
        return _search_welded_beam()
    if name == "dtlz7":
        side = round((FRONT_SIZE * 2 ** (m - 1)) ** (1 / (m - 1)))
        grid = np.stack(np.meshgrid(*[np.linspace(0, 0.86, side)] * (m - 1)), -1)
        first = grid.reshape(-1, m - 1)
        last = 2 * m - (first * (1 + np.sin(3 * np.pi * first))).sum(1)
        return moocore.filter_dominated(np.column_stack([first, last]))
    if name in ("dtlz5", "dtlz6") and m == 3:
        along, up = _true_front("dtlz2", 2).T
        return np.column_stack([along / np.sqrt(2), along / np.sqrt(2), up])
    if name in ("dtlz5", "dtlz6") and m > 3:
        raise ValueError(f"The front of {name} is known for 2 and 3 objectives only.")
    if m == 2:
        share = np.linspace(0, 1, FRONT_SIZE)
        lattice = np.column_stack([share, 1 - share])
    else:
        steps = {3: 139, 4: 37, 5: 19}.get(m, 6)
        lattice = get_reference_directions("das-dennis", m, n_partitions=steps)
    if name == "dtlz1":
        return lattice / 2
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


def _search_welded_beam() -> NDArray:
    """No formula is known, so take the best of a million seeded points."""
    problem = make_problem("welded_beam")
    rng = np.random.default_rng(0)
    lower, upper = problem.bounds.numpy()
    X = rng.uniform(lower, upper, (100_000, 4))
    for spread in np.geomspace(0.2, 0.005, 9):
        best = X[moocore.is_nondominated(problem.evaluate(X))]
        parents = best[rng.integers(len(best), size=100_000)]
        children = parents * np.exp(spread * rng.normal(size=parents.shape))
        X = np.vstack([best, children.clip(lower, upper)])
    front = moocore.filter_dominated(problem.evaluate(X))
    kept = rng.permutation(len(front))[:FRONT_SIZE]
    return front[np.union1d(kept, [*front.argmin(0), *front.argmax(0)])]
