"""One output's fitted GP, as a BoTorch model or as the fast solver's numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Normalize, Standardize
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.fitting.bowl import curvatures
from botorch_ehvi3d.fitting.evidence import Evidence, Fit
from botorch_ehvi3d.fitting.glitches import LeftOut, leave_one_out
from botorch_ehvi3d.fitting.hyperparameters import Inputs
from botorch_ehvi3d.fitting.output import Findings
from botorch_ehvi3d.fitting.tails import Version
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.bend import Bend
from botorch_ehvi3d.posterior.factorized import GPTensors
from botorch_ehvi3d.posterior.fast import FastSolver, Part
from botorch_ehvi3d.posterior.kernels import RBF, Kernel, Stationary, WithMainEffects
from botorch_ehvi3d.posterior.own_models import Trend, remember_smoothness
from botorch_ehvi3d.posterior.recognition import recognize
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.posterior.warping import unwarp

# A lengthscale that hides a column from the stationary kernel.
_UNSEEN = 1e9


@dataclass(frozen=True)
class OutputGP:
    """The result of a fit to `n` values `y` at the points `X`.

    Attributes:
        targets: Those of the `version`, with expected values for the censored ones.
        slopes: Those of the targets' prior mean across the box, around its centre.
        noise: The noise-to-signal ratio that was inferred, or one for each row.
        limits: The floor and the ceiling of the output, infinite where it has none.
        rows: Where `y` stands in the data that were given.
        evidence: That of some rows of the targets; with `noise=None`, as if none were
            told. A classifier has none.
    """

    X: Tensor
    y: NDArray
    bounds: Tensor
    inputs: Inputs
    version: Version
    targets: NDArray
    fit: Fit
    slopes: NDArray
    noise: NDArray
    limits: tuple[float, float]
    rows: NDArray
    evidence: Callable[..., Evidence] | None = None
    findings: Findings = field(default_factory=Findings)

    def leave_one_out(self) -> LeftOut:
        """Predicts each target from the others, at these hyperparameters."""
        assert self.evidence is not None
        covariance = self.evidence(np.arange(len(self.y))).covariance(self.fit)
        return leave_one_out(covariance, self.targets - self.fit.constant)

    @property
    def curvatures(self) -> Tensor:
        """Those of the prior mean across the box, around its centre."""
        return torch.from_numpy(self.version.bowl * curvatures(self.inputs))

    @property
    def latents(self) -> NDArray:
        """The `targets`, with the bowl put back."""
        unit_X = (self.X - self.bounds.mean(0)) / self.bounds.diff(dim=0)
        return self.targets + (unit_X.square() @ self.curvatures).numpy()

    @property
    def link(self) -> Link:
        fields = self.version.sign, self.version.offset, *self.limits
        return Link(torch.tensor(fields, dtype=torch.float64).unsqueeze(1))

    def as_model(self) -> SingleTaskGP:
        """For inputs that all have an order."""
        fit, version, d = self.fit, self.version, self.X.shape[1]
        log_lengthscales = fit.hyperparameters.log_lengthscales
        scaling = Standardize(1)
        transform: OutcomeTransform = scaling
        if version.sign or np.isfinite(self.limits).any():
            bend = Bend(version.sign, version.offset, *self.limits)
            transform = ChainedOutcomeTransform(log=bend, standardize=transform)
        kernel = (RBFKernel if fit.family.smoothness == RBF else MaternKernel)(
            ard_num_dims=d, **_parameter("lengthscale", np.exp(log_lengthscales))
        )
        noise = torch.as_tensor(self.noise * fit.variance, dtype=torch.float64)
        if noise.ndim == 0:
            likelihood = GaussianLikelihood(**_parameter("noise", noise))
        else:
            # The constructor would round small variances up.
            likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        slopes = torch.tensor(self.slopes)
        model: Any = SingleTaskGP(
            self.X.clone(),
            torch.from_numpy(self.y).unsqueeze(1),
            likelihood=likelihood,
            covar_module=ScaleKernel(kernel, **_parameter("outputscale", fit.variance)),
            mean_module=Trend(
                fit.constant - 0.5 * slopes.sum(), slopes, self.curvatures
            ),
            outcome_transform=transform,
            input_transform=Normalize(d, bounds=self.bounds.clone()),
        )
        model.set_train_data(targets=torch.from_numpy(self.latents), strict=False)
        # Its own figures differ from the fit's in very small units, and for a constant.
        moments = self.X.new_tensor([version.mean, version.std, version.std**2])
        scaling.means, scaling.stdvs, scaling._stdvs_sq = map(
            torch.clone, moments.view(3, 1, 1)
        )
        remember_smoothness(model.covar_module)
        with torch.no_grad():
            kernel.raw_lengthscale.copy_(torch.from_numpy(log_lengthscales))
            model.covar_module.raw_outputscale.fill_(math.log(fit.variance))
            if noise.ndim == 0:
                likelihood.raw_noise.copy_(noise.log())
            else:
                likelihood.noise = noise
        return model.eval()

    def as_part(self) -> Part:
        fit, version, inputs = self.fit, self.version, self.inputs
        values, d = fit.hyperparameters, inputs.num_ordered
        lengthscales = torch.full((inputs.num_columns,), _UNSEEN, dtype=torch.float64)
        own = np.exp(values.log_lengthscales)[inputs.owners]
        lengthscales[: len(own)] = torch.from_numpy(own)
        # The columns of categories stay 0 where a point has another category.
        shift = self.X.mean(0) * (torch.arange(self.X.shape[1]) < d)
        scale = 1 / (lengthscales * self.bounds.diff(dim=0)[0])
        points, effects = (self.X - shift) * scale, np.exp(values.log_effects)
        total = 1 + effects.sum()
        kernel: Kernel = Stationary(fit.family.smoothness)
        if len(effects):
            weights = torch.zeros_like(scale)
            for columns, effect in zip(inputs.effects, effects, strict=True):
                weights[columns] = effect
            kernel = WithMainEffects(
                fit.family.smoothness, 1 / total, weights / (total * scale**2)
            )
        std, slopes = (
            math.sqrt(fit.variance * total),
            lengthscales * torch.from_numpy(self.slopes),
        )
        centre = (shift - self.bounds.mean(0)) * scale
        constant = fit.constant + centre @ slopes
        residuals = torch.from_numpy(self.targets) - constant - points @ slopes
        bends = self.curvatures * lengthscales**2
        constant, slopes = (
            constant + centre.square() @ bends,
            slopes + 2 * centre * bends,
        )
        fields = (
            shift[None],
            scale[None],
            points,
            (version.mean + version.std * constant)[None],
            version.std * torch.stack([slopes, bends], 1),
            shift.new_tensor([version.std * std]),
            residuals / std,
            shift.new_tensor(self.noise / total).expand(len(self.X)),
        )
        return Part(kernel, GPTensors(*(field[None] for field in fields)))


def as_belief(gps: Sequence[OutputGP]) -> Belief:
    """What `read_model` would make of their models, at a fraction of the cost."""
    link = Link(torch.cat([gp.link.fields for gp in gps], 1))
    return Belief(FastSolver([gp.as_part() for gp in gps]), link, False, 0, gps[0].X)


def read_hyperparameters(
    model: Model, bounds: Tensor
) -> tuple[list[list[float]], int] | None:
    """Each output's start for a fit in the box `bounds`, and the most rows of any."""
    with torch.no_grad():
        parts = (
            recognize(unwarp(model.eval()).model) if isinstance(model, Model) else None
        )
    if parts is None or any(
        part.is_ensemble or part.gp.scale.shape[-1] != bounds.shape[1] for part in parts
    ):
        return None
    thetas = []
    for _, gp, *_ in parts:
        lengthscales = 1 / (gp.scale[:, 0].to(bounds) * bounds.diff(dim=0))
        rows = torch.cat([lengthscales, gp.noise.mean(1, keepdim=True).to(bounds)], 1)
        thetas += rows.log().tolist()
    return thetas, max(part.gp.inputs.shape[1] for part in parts)


def _parameter(name: str, value: Any) -> dict[str, Any]:
    """The keywords for a parameter that `fit_gpytorch_mll` can fit again.

    It is searched in logs, under a wide prior around its present `value`.
    """
    centre = torch.as_tensor(value, dtype=torch.float64).log()
    return {
        f"{name}_constraint": Positive(transform=torch.exp, inv_transform=torch.log),
        # A log-normal density peaks one variance below the mean of its log.
        f"{name}_prior": LogNormalPrior(centre + 1, torch.ones_like(centre)),
    }
