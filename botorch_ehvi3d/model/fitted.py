"""The fitted model of a problem, with the results that it was fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.criterion import DrawMap
from botorch_ehvi3d.criteria.outcomes import OutcomeMap
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.model.formulas import FormulaModel
from botorch_ehvi3d.model.output_gp import OutputGP, as_belief
from botorch_ehvi3d.model.rows import SAMPLE_SIZE, best_rows
from botorch_ehvi3d.model.validation import LeftOut, cross_validate
from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief
from botorch_ehvi3d.problem.problem import Problem

MIN_RESULTS_TO_FIT = 2


@dataclass(frozen=True, eq=False)
class Model:
    """A posterior of all of a problem's quantities, at points of the unit cube.

    After failures there is one more output, which is positive where evaluations are
    expected to succeed and counts as a constraint.

    Attributes:
        encode_run: Maps the unit cube to the inputs of `belief`. Only this heeds the
            level of a fidelity: all else speaks of the real one.
        Y: The quantities at `unit_X`, with NaN where no real run has measured them.
        is_noisy: Whether the front is in doubt, as some of `Y` has noise.
        formulas: What `belief` is made by, if the problem has any.
        gps: The built-in fit of each measured output; none for a user's own model.
        success_gps: The built-in fit of the further output, if there is one.
        starts: The hyperparameters from which the next round's fits may start.
        rows_to_repeat: Those of `unit_X` with a reading so good that it was set aside.
        must_be_beaten: Which rows set the front, if the context rules some out.
    """

    problem: Problem
    belief: Belief
    encode_run: Encoder
    outcomes: OutcomeMap
    unit_X: Tensor
    Y: Tensor
    is_noisy: bool
    formulas: FormulaModel | None
    gps: Sequence[OutputGP] = ()
    success_gps: Sequence[OutputGP] = ()
    starts: list[list[float]] | None = None
    rows_to_repeat: Sequence[int] = ()
    must_be_beaten: Tensor | bool = True

    def encode(self, unit_X: Tensor) -> Tensor:
        return self.encode_run(self.problem.space.at_real_level(unit_X))

    def with_wider_deviations(self, factors: Sequence[float]) -> Self:
        """In which each built-in fit's deviations are larger by its factor."""
        gps = [
            replace(gp, fit=gp.fit._replace(variance=gp.fit.variance * factor**2))
            for gp, factor in zip(self.gps, factors, strict=True)
        ]
        belief = as_belief([*gps, *self.success_gps])
        if self.formulas is None:
            return replace(self, belief=belief, gps=gps)
        formulas = self.formulas.around(belief)
        return replace(self, belief=formulas.as_belief(), gps=gps, formulas=formulas)

    @torch.no_grad()
    def predict_mean(self, unit_X: Tensor) -> Tensor:
        solver = self.belief.solver
        chunks = self.encode(unit_X).unsqueeze(1).split(POINTS_PER_CHUNK)
        return torch.cat([solver.means(X).flatten(1, -2).mean(1) for X in chunks])

    @torch.no_grad()
    def predict(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussians' mean and std, `n x o`, over all of an ensemble's members."""
        means = []
        variances = []
        for some in unit_X.split(POINTS_PER_CHUNK):
            moments = self.belief.solver.marginals(self.encode(some).unsqueeze(1))
            mean, variance = (x.flatten(1, -2) for x in moments)
            means.append(mean.mean(1))
            variances.append((variance + (mean - means[-1][:, None]).square()).mean(1))
        return torch.cat(means), torch.cat(variances).sqrt()

    def predict_outputs(
        self, unit_X: Tensor, noise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The mean and std of the user's outputs, with or without their `noise`."""
        mean, std = (x[:, self.problem.output_columns] for x in self.predict(unit_X))
        variance = std.square() + self.noise() if noise else std.square()
        mean, variance = self.link.moments(mean, variance)
        return mean, variance.sqrt()

    def expects_feasible(self, unit_X: Tensor) -> Tensor:
        return self.latent_outcomes.is_feasible(self.predict_mean(unit_X))

    def noise(self) -> Tensor:
        """What a measurement adds to the variance of each of the user's Gaussians."""
        variances = [
            gp.noise.mean() * gp.fit.variance * gp.version.std**2 for gp in self.gps
        ]
        return self.Y.new_tensor(variances or [0.0] * self.problem.num_outputs)

    @cached_property
    def left_out(self) -> list[LeftOut]:
        """For each built-in fit, its errors at settings that it has not seen."""
        return list(map(cross_validate, self.gps))

    @cached_property
    def link(self) -> Link:
        """From the Gaussians to the predictions of the user's outputs.

        An output that has only been false or true is predicted between 0 and 1. The
        search is not held to that, as a count may yet pass 1.
        """
        problem = self.problem
        bounds = problem.output_bounds()
        readings = self.Y[:, problem.output_columns].nan_to_num(0.0)
        limits = readings.new_tensor([x.limits for x in problem.outputs.values()])
        is_verdict = ((readings == 0) | (readings == 1)).all(0)
        is_verdict &= (limits[:, 0] <= 1) & (limits[:, 1] >= 0)
        bounds = bounds.clamp(0, 1).where(is_verdict, bounds)
        fields = self.belief.link.fields.expand(-1, self.outcomes.num_outputs)
        return Link(fields[:, problem.output_columns]).within(bounds)

    @cached_property
    def latent_outcomes(self) -> OutcomeMap:
        """`outcomes`, of the model's Gaussians in place of measured outputs."""
        return self.outcomes.after(self.belief.link)

    @property
    def draws_formulas(self) -> bool:
        """Whether a criterion must compute formulas from draws of the outputs."""
        return self.formulas is not None and self.formulas.needs_draws

    @cached_property
    def scored_belief(self) -> Belief:
        """What a criterion draws or integrates."""
        if self.formulas is None or not self.draws_formulas:
            return self.belief
        return self.formulas.belief_to_draw()

    @cached_property
    def scored_outcomes(self) -> DrawMap:
        """The map from the `scored_belief` to objectives and slacks."""
        formulas = self.formulas
        if formulas is None or not self.draws_formulas:
            return self.outcomes
        of_quantities = self.outcomes.after(Link.identity(), self.objective_limits)
        return lambda draws, X: of_quantities(formulas.of_draws(draws, X), X)

    @cached_property
    def objective_limits(self) -> Tensor | None:
        """The `2 x m` `objective_bounds`, maximised."""
        if not self.problem.definition.is_truncated:
            return None
        limits = self.outcomes.select(self.problem.bounds())
        return self.outcomes.maximized_bounds(limits)

    @cached_property
    def observed_objectives(self) -> Tensor:
        """Those of the rows inside the space or, if they are too few, of all."""
        Y = self._denoised_Y
        is_enough = self._is_inside.sum() >= MIN_RESULTS_TO_FIT
        return self.outcomes.objectives(Y[self._is_inside] if is_enough else Y)

    @cached_property
    def feasible_objectives(self) -> Tensor:
        """Those that new points must beat."""
        Y = self._denoised_Y[self._may_lead]
        return self.outcomes.objectives(Y[self.outcomes.is_feasible(Y)])

    @cached_property
    def leaders(self) -> Tensor:
        """The points that are nearest to the front; all, unless they are very many."""
        return self._nearest_the_front(torch.ones_like(self._is_inside))

    @cached_property
    def contenders(self) -> Tensor:
        """The same, of those that may be on the front."""
        return self._nearest_the_front(self._may_lead)

    def _nearest_the_front(self, is_eligible: Tensor) -> Tensor:
        unit_X = self.unit_X[is_eligible]
        if len(unit_X) <= SAMPLE_SIZE:
            return unit_X
        Y = self._denoised_Y.where(self._is_inside.unsqueeze(1), torch.nan)
        objectives = self.outcomes.feasible_objectives(Y[is_eligible])
        return unit_X[best_rows(objectives, SAMPLE_SIZE)]

    @cached_property
    def _is_inside(self) -> Tensor:
        """Rows beyond the space teach the model, but new points need not beat them."""
        space = self.problem.space
        return space.reaches(space.relaxed(self.unit_X))

    @cached_property
    def _may_lead(self) -> Tensor:
        return self._is_inside & ~self.Y.isnan().any(1) & self.must_be_beaten

    @cached_property
    def _denoised_Y(self) -> Tensor:
        """`Y`, with predictions in place of what is noisy or missing."""
        if not self.is_noisy and not self.Y.isnan().any():
            return self.Y
        predicted = self.belief.link(self.predict_mean(self.unit_X))
        return predicted.where(self.Y.isnan() | self.is_noisy, self.Y)
