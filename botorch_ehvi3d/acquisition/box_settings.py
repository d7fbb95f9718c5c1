"""What an exact criterion is, apart from the model and the data."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.acquisition.outcomes import Outcomes
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.integrals.criteria import Criterion, ExpectedExcess, TruncatedExcess
from botorch_ehvi3d.surrogate.sampling import Scenarios
from botorch_ehvi3d.surrogate.tracking import Belief

# Feasibility is a step, which takes more samples to resolve.
_NUM_SAMPLES, _NUM_CONSTRAINED_SAMPLES = 128, 512
_MIN_PRUNING_SAMPLES = 512


@dataclass(frozen=True)
class BoxSettings:
    """The options of the exact classes.

    Attributes:
        ceiling: `m` maximised values past which an objective earns no more.
    """

    outcomes: Outcomes
    log: bool
    num_samples: int
    seed: int
    max_boxes: int
    criterion: Criterion = field(default_factory=ExpectedExcess)
    ceiling: Tensor | None = None

    @classmethod
    def checked(
        cls,
        outcomes: Outcomes,
        log: bool,
        num_samples: int | None,
        seed: int,
        max_boxes: int,
    ) -> Self:
        if num_samples is None:
            constrained = outcomes.constrained
            num_samples = _NUM_CONSTRAINED_SAMPLES if constrained else _NUM_SAMPLES
        return cls(
            outcomes,
            log,
            as_count(num_samples, "num_samples"),
            as_count(seed, "seed", minimum=0),
            as_count(max_boxes, "max_boxes"),
        )

    def possible_objectives(self, belief: Belief, draws: Tensor) -> NDArray:
        """Sampled latent outputs as objectives; infeasible ones are minus infinity."""
        outputs = belief.to_outputs(draws)
        objectives = self.outcomes.objectives(outputs)
        if isinstance(self.criterion, TruncatedExcess):
            objectives = objectives.clamp(*self.criterion.bounds.to(objectives))
        is_feasible = self.outcomes.is_feasible(outputs).unsqueeze(-1)
        return to_numpy(objectives.where(is_feasible, -torch.inf))

    def contenders(self, belief: Belief, X: Tensor, ref_point: Tensor) -> Tensor:
        """The rows of `X` that are on the front in any of many draws."""
        count = max(_MIN_PRUNING_SAMPLES, self.num_samples)
        draws = Scenarios(belief.solver, X, count, self.seed).outcomes
        objectives = self.possible_objectives(belief, draws.flatten(end_dim=-3))
        rows = [front_rows(Y, ref_point.numpy()) for Y in objectives]
        return X[torch.from_numpy(np.unique(np.concatenate(rows)))]
