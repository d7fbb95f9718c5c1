"""The one map from a model's Gaussians to the objectives and the constraints."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_ehvi3d._devices import columns_of, kept
from botorch_ehvi3d._inputs import ArrayLike, Maximize, as_float, as_rows, as_signs
from botorch_ehvi3d.criteria.arguments import (
    Constraints,
    TargetValues,
    as_indices,
    parse_constraints,
    parse_targets,
)
from botorch_ehvi3d.integrals.factors import INF, Factors, Side
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.integrals.soft_steps import SoftLimit


class OutcomeMap:
    """Maps `... x o` draws to `... x m` maximised objectives and `... x c` slacks.

    The steps are a `Link`, then a sign or a target, and then any bounds. As it is made,
    it has no link and takes measured outputs; `after` gives one for a model's draws.
    What is sampled calls the map, and what is integrated exactly reads its `factors`.

    Attributes:
        intervals: The targets, by their place among the objectives.
        limited: The places of the objectives whose own outputs are constrained.
        bounds: `2 x m`, within which the maximised objectives are known to lie.
    """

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
        self.constrained = as_indices(list(limits), num_outputs, "constraints")
        if objective_indices is None:
            self.indices = [i for i in range(num_outputs) if i not in self.constrained]
        else:
            self.indices = as_indices(
                objective_indices, num_outputs, "objective_indices"
            )
        if not self.indices:
            raise ValueError(
                "`objective_indices` and `constraints` leave no output as an "
                "objective. Keep at least one."
            )
        self.limited = [j for j, i in enumerate(self.indices) if i in self.constrained]
        self.signs = as_signs(maximize, len(self.indices))
        self.intervals = self._place(parse_targets(targets))
        self.signs[list(self.intervals)] = -1.0
        self.all_maximized = bool((self.signs > 0).all())
        self.bounds: Tensor | None = None
        self._link = Link.identity()
        self._limits = self._latent_limits = self.signs.new_tensor(
            list(limits.values())
        ).view(-1, 2)

    def _place(self, targets: dict) -> dict[int, tuple[float, float]]:
        """The intervals by their place among the objectives."""
        outputs = as_indices(list(targets), self.num_outputs, "targets")
        if strays := sorted(set(outputs) - set(self.indices)):
            raise ValueError(
                f"`targets` refers to outputs {strays}, which are no objectives. Use "
                f"some of {self.indices}."
            )
        return dict(
            zip(map(self.indices.index, outputs), targets.values(), strict=True)
        )

    def after(self, link: Link, bounds: Tensor | None = None) -> Self:
        twin = copy.copy(self)
        lower, upper = self._limits.T
        twin._link = Link(link.fields.expand(-1, self.num_outputs))
        # Autograd cannot use what was made in inference mode, but it can use copies.
        twin.signs = self.signs.clone()
        twin.bounds = None if bounds is None or bounds.isinf().all() else bounds.clone()
        # A limit that an output cannot pass leaves its Gaussian free.
        own = Link(twin._link.fields[:, self.constrained])
        lower = own.unwarp(lower.masked_fill(lower <= own.floors, -INF))
        upper = own.unwarp(upper.masked_fill(upper >= own.ceilings, INF))
        # Two limits past the offset must not close the interval.
        twin._latent_limits = torch.stack(
            [lower, upper.where(lower < upper, lower + 1)], 1
        )
        return twin

    def __call__(self, draws: Tensor, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """As any map that is sampled: the objectives, and any slacks."""
        return self.objectives(draws), self.slacks(draws) if self.constrained else None

    def objectives(self, draws: Tensor) -> Tensor:
        values = self._fold(self.oriented(self._link(draws)))
        return (
            values if self.bounds is None else values.clamp(*kept(self.bounds, values))
        )

    def slacks(self, draws: Tensor) -> Tensor:
        """How far each constraint is from being broken, in the units of the draws."""
        largest = torch.finfo(draws.dtype).max ** 0.25
        limits = kept(self._latent_limits, draws).nan_to_num(0.0, largest, -largest)
        values = columns_of(draws, self.constrained)
        lower, upper = limits.T
        return (values - lower).minimum(upper - values)

    def is_feasible(self, draws: Tensor) -> Tensor:
        lower, upper = self._limits.to(draws).T
        values = self._link(draws)[..., self.constrained]
        return ((lower <= values) & (values <= upper)).all(-1)

    def feasible_objectives(self, draws: Tensor, otherwise: float = math.nan) -> Tensor:
        is_feasible = self.is_feasible(draws).unsqueeze(-1)
        return self.objectives(draws).where(is_feasible, otherwise)

    def log_feasibility(self, mean: Tensor, std: Tensor) -> Tensor | None:
        """The log probability that all limits hold, for independent Gaussians."""
        return self.limits().log_feasibility(mean, std)

    def limits(self) -> Factors:
        """All of them, those on objectives too."""
        return Factors((), self._limit_sides())

    def factors(self, unlimited: Sequence[int] = ()) -> Factors:
        """The same map, as independent objectives that each read one Gaussian.

        Limits on the `unlimited` outputs, which are no objectives, are left out.
        """
        links = self.objective_link().fields.T.tolist()
        sides = [x for j, link in enumerate(links) for x in self._sides(j, *link)]
        others = {*self.indices, *unlimited}
        limits = [x for x in self._limit_sides() if x.output not in others]
        return Factors(sides, limits)

    def _limit_sides(self) -> list[Side]:
        ends = zip(self.constrained, self._latent_limits.tolist(), strict=True)
        return [Side(-1, i).between(a, b, b, a) for i, (a, b) in ends]

    def _sides(
        self, j: int, sign: float, offset: float, floor: float, ceiling: float
    ) -> list[Side]:
        """Those of objective `j`, whose link is that of its turned output."""
        side = Side(j, self.indices[j], float(self.signs[j]), sign, offset)
        if self.bounds is not None:
            lower, upper = self.bounds[:, j].tolist()
            return [side.truncated(lower, upper, floor, ceiling)]
        lower = -INF
        upper = INF
        if j in self.limited:
            limits = self._limits[self.constrained.index(side.output)]
            lower, upper = sorted((side.turn * limits).tolist())
        high, low = (-end for end in self.intervals.get(j, (-INF, INF)))
        # An end that rules out the target or the limits is ignored.
        floor = floor if floor <= min(high, upper) else -INF
        ceiling = ceiling if ceiling >= max(low, lower) else INF
        bottom = max(floor, lower)
        top = min(ceiling, upper)
        lower = lower if lower > floor else -INF
        upper = upper if upper < ceiling else INF
        if j not in self.intervals:
            return [side.between(bottom, top, upper, lower)]
        rising = side._replace(shift=low).between(
            bottom, min(low, upper), min(high, upper), lower
        )
        end = min(-high, -lower)
        falling = Side(j, side.output, 1.0, -sign, -offset, -high).between(
            -top, end, end, -upper
        )
        if lower >= high or upper <= high:
            return [falling if lower >= high else rising]
        return [rising, falling._replace(is_mirrored=True)]

    def objective_link(self) -> Link:
        """The link from the `oriented` Gaussians to the `oriented` outputs."""
        fields = (
            self._link.fields.expand(-1, self.num_outputs)[:, self.indices] * self.signs
        )
        return Link(torch.cat([fields[:2], fields[2:].sort(0).values]))

    def select(self, values: Tensor) -> Tensor:
        """The objectives' columns, signs untouched."""
        is_all = self.indices == list(range(self.num_outputs))
        return values if is_all else columns_of(values, self.indices)

    def oriented(self, values: Tensor) -> Tensor:
        """The objectives' columns times their signs, which keeps them Gaussian."""
        values = self.select(values)
        return values if self.all_maximized else values * kept(self.signs, values)

    def _fold(self, oriented: Tensor) -> Tensor:
        if not self.intervals:
            return oriented
        columns = list(oriented.unbind(-1))
        for j, (low, high) in self.intervals.items():
            columns[j] = (columns[j] + high).minimum(-low - columns[j]).clamp_max(0.0)
        return torch.stack(columns, -1)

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

    def sizes(self, extent: Tensor) -> Tensor:
        """A length for each output: `extent` for the objectives, else from limits."""
        sizes = extent.new_zeros(self.num_outputs)
        sizes[self.constrained] = self._limits.nan_to_num(0.0, 0.0, 0.0).abs().amax(1)
        sizes[self.indices] = extent
        return sizes.where((sizes > 0) & sizes.isfinite(), 1.0)

    def observed(self, Y: ArrayLike) -> tuple[Tensor, Tensor]:
        """The maximised objectives of the user's `Y`, and which rows are feasible.

        `Y` has a column per model output or, without constraints, per objective. A row
        counts only as far as it was measured.
        """
        m = len(self.indices)
        Y = as_float(Y, "Y")
        width = self.num_outputs if Y.shape == (0,) else None
        Y = as_rows(Y, "Y", width, finite=False).cpu().double()
        as_rows(Y.masked_fill(Y.isnan(), 0.0), "Y")
        if Y.shape[1] == self.num_outputs:
            Y = Y[~Y[:, self.indices].isnan().any(1)]
            return self.objectives(Y), self.is_feasible(Y)
        if Y.shape[1] == m and not self.constrained:
            Y = Y[~Y.isnan().any(1)]
            return self._fold(Y * self.signs), torch.ones(len(Y), dtype=torch.bool)
        raise ValueError(
            f"`Y` has {Y.shape[1]} columns but the model has {self.num_outputs} "
            "outputs. Pass one column per output, constrained ones included."
        )


class ExactOutcomes(NamedTuple):
    """What the exact route integrates.

    Attributes:
        hard: The map in which all limits are hard, as they are on a front.
        soft: Those limits that only weigh a candidate, each on an output of its own.
    """

    hard: OutcomeMap
    soft: Sequence[SoftLimit] = ()
