"""The model of one round, with the data that it was fitted to."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d.criteria.builder import ScorerBuilder
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.fitting.glitches import LeftOut
from botorch_ehvi3d.fitting.output_gp import OutputGP, as_belief
from botorch_ehvi3d.fitting.thinning import best_rows
from botorch_ehvi3d.fitting.validation import cross_validate
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.loop.proposal.formula_model import FormulaModel
from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief
from botorch_ehvi3d.problem.problem import Problem

MIN_RESULTS_TO_FIT = 2


@dataclass
class Surrogate:
    """A posterior with its data, whose outputs are in the user's units.

    After failures there is one more output, which is positive where evaluations are
    expected to succeed and counts as a constraint.

    Attributes:
        encode: Maps the unit cube to the inputs of `belief`.
        Y: The problem's quantities at `unit_X`, with NaN where they were not measured.
        gps: The built-in fit of each measured output; none for a factory.
        noisy: Whether the user has said so, or has told variances above 0.
        doubtful_X: Points with a reading so good that the model has set it aside.
        max_leaders: The most rows that `leaders` may hold.
        success_gps: The built-in fit of the further output, if there is one.
        starts: The hyperparameters from which the next round's fits may start.
        model: What a factory returned.
        formulas: What `belief` is made by, if the problem has any.
        is_rival: The rows that new points must beat, if the context rules some out.
        builders: By reference point and seed, so that one pruning serves a batch.
    """

    problem: Problem
    belief: Belief
    encode: Encoder
    outcomes: OutcomeMap
    unit_X: Tensor
    Y: Tensor
    gps: list[OutputGP]
    noisy: bool
    doubtful_X: Tensor
    max_leaders: int
    success_gps: list[OutputGP] = field(default_factory=list)
    starts: list[list[float]] = field(default_factory=list)
    model: Model | None = None
    formulas: FormulaModel | None = None
    is_rival: Tensor | bool = True
    builders: dict[tuple, ScorerBuilder] = field(default_factory=dict, init=False)

    def with_gps(self, gps: list[OutputGP]) -> "Surrogate":
        """In which the built-in fits are these."""
        belief = as_belief([*gps, *self.success_gps])
        formulas = self.formulas and self.formulas.around(belief)
        return replace(
            self,
            belief=formulas.as_belief() if formulas else belief,
            gps=gps,
            formulas=formulas,
        )

    @cached_property
    def latent_outcomes(self) -> OutcomeMap:
        """`outcomes`, of the model's Gaussians in place of measured outputs."""
        return self.outcomes.after(self.belief.link)

    @cached_property
    def is_inside(self) -> Tensor:
        """Rows beyond the space teach the model, but new points need not beat them."""
        space = self.problem.space
        return space.reaches(space.relaxed(self.unit_X))

    @cached_property
    def may_lead(self) -> Tensor:
        """Which rows may be on the front: those inside, with every output measured."""
        return self.is_inside & ~self.Y.isnan().any(1) & self.is_rival

    @cached_property
    def objective_limits(self) -> Tensor | None:
        """The `2 x m` `objective_bounds`, maximised."""
        limits = self.outcomes.select(self.problem.bounds())
        return (
            self.outcomes.maximized_bounds(limits)
            if self.problem.definition.is_truncated
            else None
        )

    @cached_property
    def observed_objectives(self) -> Tensor:
        """Those of the rows inside the space or, if they are too few, of all."""
        Y = self.denoised_Y
        is_enough = self.is_inside.sum() >= MIN_RESULTS_TO_FIT
        return self.outcomes.objectives(Y[self.is_inside] if is_enough else Y)

    @cached_property
    def denoised_Y(self) -> Tensor:
        """`Y`, with predictions in place of what is noisy or missing."""
        if not self.noisy and not self.Y.isnan().any():
            return self.Y
        predicted = self.belief.link(self.predict_mean(self.unit_X))
        return predicted.where(self.Y.isnan() | self.noisy, self.Y)

    @cached_property
    def feasible_objectives(self) -> Tensor:
        Y = self.denoised_Y[self.may_lead]
        return self.outcomes.objectives(Y[self.outcomes.is_feasible(Y)])

    @cached_property
    def leaders(self) -> Tensor:
        """The rows that are nearest to the front; all, unless they are very many."""
        if len(self.Y) <= self.max_leaders:
            return torch.arange(len(self.Y))
        Y = self.denoised_Y.where(self.is_inside.unsqueeze(1), torch.nan)
        return best_rows(self.outcomes.feasible_objectives(Y), self.max_leaders)

    @property
    def contenders(self) -> Tensor:
        """The `leaders` that may be on the front."""
        rows = self.may_lead.nonzero().flatten()
        if self.is_rival is True or len(rows) > self.max_leaders:
            return self.leaders[self.may_lead[self.leaders]]
        return rows

    @torch.no_grad()
    def predict_mean(self, unit_X: Tensor) -> Tensor:
        solver = self.belief.solver
        chunks = self.encode(unit_X).unsqueeze(1).split(POINTS_PER_CHUNK)
        return torch.cat([solver.means(X).flatten(1, -2).mean(1) for X in chunks])

    @torch.no_grad()
    def predict(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussians' mean and std, `n x o`, over all of an ensemble's members."""
        means, variances = [], []
        for some in unit_X.split(POINTS_PER_CHUNK):
            moments = self.belief.solver.marginals(self.encode(some).unsqueeze(1))
            mean, variance = (x.flatten(1, -2) for x in moments)
            means.append(mean.mean(1))
            variances.append((variance + (mean - means[-1][:, None]).square()).mean(1))
        return torch.cat(means), torch.cat(variances).sqrt()

    def expects_feasible(self, unit_X: Tensor) -> Tensor:
        return self.latent_outcomes.is_feasible(self.predict_mean(unit_X))

    @cached_property
    def left_out(self) -> list[LeftOut]:
        """For each built-in fit, its errors at settings that it has not seen."""
        return list(map(cross_validate, self.gps))

    def noise(self) -> Tensor:
        """What a measurement adds to the variance of each of the user's Gaussians."""
        variances = [
            gp.noise.mean() * gp.fit.variance * gp.version.std**2 for gp in self.gps
        ]
        return self.Y.new_tensor(variances or [0.0] * self.problem.num_outputs)

    @cached_property
    def link(self) -> Link:
        """From the Gaussians to the user's outputs, within their declared bounds."""
        fields = self.belief.link.fields.expand(-1, self.outcomes.num_outputs)
        fields, bounds = (
            fields[:, self.problem.output_columns],
            self.problem.output_bounds(),
        )
        return Link(torch.cat([fields[:2], fields[2:].clamp(*bounds)]))

    def predict_outputs(
        self, unit_X: Tensor, noise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The mean and std of the user's outputs, with or without their `noise`."""
        mean, std = (x[:, self.problem.output_columns] for x in self.predict(unit_X))
        mean, variance = self.link.moments(mean, std.square() + noise * self.noise())
        return mean, variance.sqrt()
