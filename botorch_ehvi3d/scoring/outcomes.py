"""Which model outputs are objectives, which are constraints, and their signs."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_float, as_rows, as_signs
from botorch_ehvi3d.integrals.gradients import Tensors
from botorch_ehvi3d.integrals.log_tails import log_probability_between
from botorch_ehvi3d.integrals.targets import Target, Targets
from botorch_ehvi3d.integrals.warp import Clamp, Warp
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.scoring.target_arguments import TargetValues, parse_targets

Constraints: TypeAlias = Mapping[int, tuple[float | None, float | None]]

_CONSTRAINT_FORM = (
    "Pass {output index: (lower, upper)} with None for an open end; for instance "
    "`constraints={2: (None, 0.0)}` in place of `[lambda Z: Z[..., 2]]`."
)


class Outcomes:
    """Maps a model's `... x o` outputs to `... x m` maximised objectives."""

    def __init__(
        self,
        num_outputs: int,
        objective_indices: Sequence[int] | None,
        maximize: Maximize,
        constraints: Constraints | None,
        targets: TargetValues | None = None,
    ) -> None:
        limits = parse_constraints(constraints)
        self.num_outputs = num_outputs
        self.constrained = _indices(list(limits), num_outputs, "constraints")
        if objective_indices is None:
            self.indices = [i for i in range(num_outputs) if i not in self.constrained]
        else:
            self.indices = _indices(objective_indices, num_outputs, "objective_indices")
        if not self.indices:
            raise ValueError(
                "`objective_indices` and `constraints` leave no output as an "
                "objective. Keep at least one."
            )
        if both := sorted(set(self.indices) & set(self.constrained)):
            raise ValueError(
                f"Outputs {both} are in both `objective_indices` and `constraints`. "
                "Set the worst acceptable value of an objective with `ref_point`."
            )
        self.signs = as_signs(maximize, len(self.indices))
        self.intervals = self._place(parse_targets(targets))
        self.signs[list(self.intervals)] = -1.0
        self.all_maximized = bool((self.signs > 0).all())
        self.all_objectives = self.indices == list(range(num_outputs))
        self._limits = torch.tensor(list(limits.values()), dtype=torch.float64).view(
            -1, 2
        )

    def select(self, values: Tensor) -> Tensor:
        """The objectives' columns, signs untouched."""
        return values if self.all_objectives else values[..., self.indices]

    def _place(self, targets: dict) -> dict[int, tuple[float, float]]:
        """The intervals by their place among the objectives."""
        outputs = _indices(list(targets), self.num_outputs, "targets")
        if strays := sorted(set(outputs) - set(self.indices)):
            raise ValueError(
                f"`targets` refers to outputs {strays}, which are no objectives. Use "
                f"some of {self.indices}."
            )
        return dict(
            zip(map(self.indices.index, outputs), targets.values(), strict=True)
        )

    def oriented(self, values: Tensor) -> Tensor:
        """The objectives' columns times their signs, which keeps them Gaussian."""
        values = self.select(values)
        return values if self.all_maximized else values * self.signs.to(values)

    def objectives(self, values: Tensor) -> Tensor:
        """`oriented`, with minus the distance for an objective that has a target."""
        return self.fold(self.oriented(values))

    def fold(self, oriented: Tensor) -> Tensor:
        if not self.intervals:
            return oriented
        columns = list(oriented.unbind(-1))
        for j, (low, high) in self.intervals.items():
            columns[j] = (columns[j] + high).minimum(-low - columns[j]).clamp_max(0.0)
        return torch.stack(columns, -1)

    def targets(self, belief: Belief) -> Targets:
        """Those of the `oriented` outputs. An end that rules one out is ignored."""
        targets = {}
        for j, (low, high) in self.intervals.items():
            output = [self.indices[j]]
            warp = belief.warp and belief.warp.select(output)
            if clamp := belief.clamp and belief.clamp.select(output):
                floor = clamp.floor.masked_fill(clamp.floor > high, -math.inf)
                ceiling = clamp.ceiling.masked_fill(clamp.ceiling < low, math.inf)
                clamp = Clamp(floor, ceiling).or_none()
            targets[j] = Target(low, high, warp, clamp).mirrored()
        return targets

    def check_distances(self, ref_point: Tensor) -> None:
        """`ref_point` is in the user's signs."""
        for j in self.intervals:
            if not ref_point[j] > 0:
                raise ValueError(
                    f"`ref_point` is {float(ref_point[j]):g} for output "
                    f"{self.indices[j]}, which is in `targets`. Pass the largest "
                    "distance of interest, which is above 0."
                )

    def maximized_bounds(self, bounds: Tensor) -> Tensor:
        """`2 x m` objective bounds turned to maximisation, lower limits still first."""
        return (bounds.cpu() * self.signs).sort(dim=0).values

    def objective_warp(self, warp: Warp | None) -> Warp | None:
        """The warp of all outputs, as it acts on the maximised objectives."""
        return warp and warp.select(self.indices, self.signs)

    def objective_clamp(self, clamp: Clamp | None) -> Clamp | None:
        return clamp and clamp.select(self.indices, self.signs)

    def in_latent_terms(self, belief: Belief) -> Self:
        """A copy whose constraints limit the Gaussians of `belief`."""
        warp = belief.warp and belief.warp.select(self.constrained)
        clamp = belief.clamp and belief.clamp.select(self.constrained)
        if warp is None and clamp is None:
            return self
        twin, (lower, upper) = copy.copy(self), self._limits.T
        if clamp is not None:
            lower = lower.masked_fill(lower <= clamp.floor, -math.inf)
            upper = upper.masked_fill(upper >= clamp.ceiling, math.inf)
        if warp is not None:
            lower, upper = warp.to_latent(torch.stack([lower, upper]))
        # Two limits past the offset must not close the interval.
        twin._limits = torch.stack([lower, upper.where(lower < upper, lower + 1)], 1)
        return twin

    def is_feasible(self, values: Tensor) -> Tensor:
        lower, upper = self._limits.to(values).T
        values = values[..., self.constrained]
        return ((lower <= values) & (values <= upper)).all(-1)

    def feasible_objectives(self, values: Tensor) -> Tensor:
        """`objectives`, with NaN in the rows that are infeasible."""
        return self.objectives(values).where(
            self.is_feasible(values).unsqueeze(-1), math.nan
        )

    def slack(self, values: Tensor) -> Tensor:
        """How far each constrained output, `... x c`, is inside its nearer limit."""
        largest = torch.finfo(values.dtype).max ** 0.25
        lower, upper = self._limits.to(values).nan_to_num(0.0, largest, -largest).T
        return (values - lower).minimum(upper - values)

    def finite_ends(self, like: Tensor) -> tuple[list[int], Tensor, Tensor]:
        """Each finite limit's output, its sign (1 for a lower one) and its value."""
        rows, sides = self._limits.isfinite().nonzero().T
        outputs = [self.constrained[i] for i in rows]
        return outputs, (1 - 2 * sides).to(like), self._limits[rows, sides].to(like)

    def sizes(self, extent: Tensor) -> Tensor:
        """A length for each output: `extent` for the objectives, else from limits."""
        sizes = extent.new_zeros(self.num_outputs)
        sizes[self.indices] = extent
        sizes[self.constrained] = self._limits.nan_to_num(0.0, 0.0, 0.0).abs().amax(1)
        return sizes.where((sizes > 0) & sizes.isfinite(), 1.0)

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor | None:
        """The log probability that all constraints hold; `None` if there are none."""
        if not self.constrained:
            return None
        mean, std = mean[..., self.constrained], std[..., self.constrained]
        return log_probability_between(mean, std, *self._limits.to(mean).T).sum(-1)

    @property
    def has_open_limits(self) -> bool:
        """Whether each constraint has exactly one finite end."""
        return bool((self._limits.isinf().sum(1) == 1).all())

    def linear_log_feasibility(self, mean: Tensor, std: Tensor) -> Tensors:
        """For open limits, `log_feasibility` and its stacked slopes; or nothing."""
        if not self.constrained:
            return ()
        lower, upper = self._limits.to(mean).T
        is_floor = upper == math.inf
        mean, rate = mean[..., self.constrained], 1 / std[..., self.constrained]
        turn = rate.where(is_floor, -rate)
        z = (mean - lower.where(is_floor, upper)) * turn
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-math.sqrt(0.5) * z)
        slopes = torch.stack([turn, -z * rate]) * hazard
        return torch.special.log_ndtr(z).sum(-1), slopes

    def observed(self, Y: ArrayLike) -> tuple[Tensor, Tensor]:
        """The maximised objectives of the user's `Y`, and which rows are feasible.

        `Y` has a column per model output or, without constraints, per objective.
        """
        m = len(self.indices)
        Y = as_float(Y, "Y")
        Y = (
            as_rows(Y, "Y", self.num_outputs if Y.shape == (0,) else None)
            .cpu()
            .double()
        )
        if Y.shape[1] == self.num_outputs:
            return self.objectives(Y), self.is_feasible(Y)
        if Y.shape[1] == m and not self.constrained:
            return self.fold(Y * self.signs), torch.ones(len(Y), dtype=torch.bool)
        raise ValueError(
            f"`Y` has {Y.shape[1]} columns but the model has {self.num_outputs} "
            "outputs. Pass one column per output, constrained ones included."
        )


def parse_constraints(
    constraints: Constraints | None,
) -> dict[int, tuple[float, float]]:
    """Check the form of `constraints` and make its open ends infinite."""
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise TypeError(
            f"`constraints` is a {type(constraints).__name__}, but callables, as in "
            f"BoTorch's Monte Carlo classes, cannot be integrated. {_CONSTRAINT_FORM}"
        )
    limits = {}
    for index, ends in constraints.items():
        try:
            lower, upper = ends
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            raise TypeError(
                f"`constraints[{index!r}]` is {ends!r}. {_CONSTRAINT_FORM}"
            ) from None
        if not lower < upper:
            raise ValueError(
                f"`constraints[{index!r}]` is {ends!r}, which is inverted or empty. "
                "Put the lower limit first, strictly below the upper one."
            )
        limits[index] = (lower, upper)
    return limits


def check_room(bounds: Tensor, ref_point: Tensor) -> None:
    """Refuse maximised objective bounds within which nothing can be an improvement."""
    if (bounds.amax(0) <= ref_point).any():
        raise ValueError(
            "`objective_bounds` allow nothing better than `ref_point`. Give both in "
            "the objectives' own signs, with the bounds reaching past it."
        )


def _indices(values: Any, num_outputs: int, name: str) -> list[int]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, Sequence) and all(
        isinstance(i, Integral) and -num_outputs <= int(i) < num_outputs for i in values
    ):
        indices = [int(i) % num_outputs for i in values]
        if len(set(indices)) == len(indices):
            return indices
    raise ValueError(
        f"`{name}` refers to outputs {values!r}, but there are {num_outputs}. Use "
        f"distinct whole numbers from 0 to {num_outputs - 1}."
    )
