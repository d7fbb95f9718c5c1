"""One output's fitted GP, as a BoTorch model or as the fast solver's numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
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

from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.model.evidence import Fit
from botorch_ehvi3d.model.output import Findings
from botorch_ehvi3d.model.rows import SAMPLE_SIZE, evenly
from botorch_ehvi3d.model.variant import Variant
from botorch_ehvi3d.model.versions import Version, bowl_weights
from botorch_ehvi3d.posterior.bend import Bend
from botorch_ehvi3d.posterior.factorized import GPTensors
from botorch_ehvi3d.posterior.fast import FastSolver, Part
from botorch_ehvi3d.posterior.kernels import RBF, Kernel, Stationary, WithMainEffects
from botorch_ehvi3d.posterior.own_models import Trend, remember_smoothness
from botorch_ehvi3d.posterior.recognition import recognize
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.posterior.views import unwarp

# A lengthscale that hides a column from the stationary kernel.
_UNSEEN = 1e9


@dataclass(frozen=True)
class OutputGP:
    """A variant of one output's model, with the hyperparameters that were found."""

    variant: Variant
    fit: Fit
    findings: Findings = field(default_factory=Findings)

    @cached_property
    def loss(self) -> float:
        return self.variant.loss(self.fit)

    @property
    def rows(self) -> NDArray:
        """Those of the output that it has seen."""
        return self.variant.readings.rows

    @property
    def points(self) -> Tensor:
        """Those of its `rows`, as its `as_part` takes them."""
        return self.variant.readings.X

    @property
    def y(self) -> NDArray:
        return self.variant.readings.y

    @property
    def version(self) -> Version:
        return self.variant.versions[self.fit.version]

    @property
    def targets(self) -> NDArray:
        return self.version.targets

    @property
    def latents(self) -> NDArray:
        """The `targets`, with the bowl put back."""
        return self.targets + self.version.bowl * self.variant.readings.bowl_shape

    @property
    def noise(self) -> NDArray:
        """The noise-to-signal ratio that was inferred, or one for each row."""
        return self.variant.noise.ratios(self.fit.hyperparameters)

    @property
    def limits(self) -> tuple[float, float]:
        """The floor and the ceiling of the output, infinite where it has none."""
        values = {end.side: end.value for end in self.variant.ends}
        return values.get(-1, -math.inf), values.get(1, math.inf)

    @property
    def link(self) -> Link:
        fields = self.version.sign, self.version.offset, *self.limits
        return Link(torch.tensor(fields, dtype=torch.float64).unsqueeze(1))

    def covariance(self, rows: NDArray | None = None) -> NDArray:
        """The prior covariance of all or some of the targets, noise included."""
        return self.variant.evidence(rows).covariance(self.fit)

    def as_model(self) -> SingleTaskGP:
        """As BoTorch takes it, for inputs that all have an order."""
        fit = self.fit
        version = self.version
        readings = self.variant.readings
        d = readings.X.shape[1]
        scaling = Standardize(1)
        transform: OutcomeTransform = scaling
        if version.sign or np.isfinite(self.limits).any():
            bend = Bend(version.sign, version.offset, *self.limits)
            transform = ChainedOutcomeTransform(log=bend, standardize=transform)
        log_lengthscales = fit.hyperparameters.log_lengthscales
        kernel = (RBFKernel if fit.family.smoothness == RBF else MaternKernel)(
            ard_num_dims=d, **_parameter("lengthscale", np.exp(log_lengthscales))
        )
        noise = torch.as_tensor(self.noise * fit.variance, dtype=torch.float64)
        if noise.ndim == 0:
            likelihood = GaussianLikelihood(**_parameter("noise", noise))
        else:
            # The constructor would round small variances up.
            likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        slopes = self.slopes()
        model: Any = SingleTaskGP(
            readings.X.clone(),
            torch.from_numpy(self.y).unsqueeze(1),
            likelihood=likelihood,
            covar_module=ScaleKernel(kernel, **_parameter("outputscale", fit.variance)),
            mean_module=Trend(
                fit.constant - 0.5 * slopes.sum(), slopes, self.curvatures()
            ),
            outcome_transform=transform,
            input_transform=Normalize(d, bounds=readings.domain.bounds.clone()),
        )
        model.set_train_data(targets=torch.from_numpy(self.latents), strict=False)
        # Its own figures differ from the fit's in very small units, and for a constant.
        scaling.means = slopes.new_tensor([[version.mean]])
        scaling.stdvs = slopes.new_tensor([[version.std]])
        scaling._stdvs_sq = slopes.new_tensor([[version.std**2]])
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
        """As the fast solver takes it: with centred points, in lengthscales."""
        fit = self.fit
        version = self.version
        X = self.variant.readings.X
        domain = self.variant.readings.domain
        inputs = domain.inputs
        lengthscales = X.new_full((inputs.num_columns,), _UNSEEN)
        own = np.exp(fit.hyperparameters.log_lengthscales)[inputs.owners]
        lengthscales[: len(own)] = torch.from_numpy(own)
        # The columns of categories stay 0 where a point has another category.
        shift = X.mean(0) * (torch.arange(X.shape[1]) < inputs.num_ordered)
        scale = 1 / (lengthscales * domain.bounds.diff(dim=0)[0])
        points = (X - shift) * scale

        effects = np.exp(fit.hyperparameters.log_effects)
        total = 1 + effects.sum()
        std = math.sqrt(fit.variance * total)
        kernel: Kernel = Stationary(fit.family.smoothness)
        if len(effects):
            weights = torch.zeros_like(scale)
            for columns, effect in zip(inputs.effects, effects, strict=True):
                weights[columns] = effect
            kernel = WithMainEffects(
                fit.family.smoothness, 1 / total, weights / (total * scale**2)
            )

        # The trend and the bowl are about the box's centre, and not about `shift`.
        centre = (shift - domain.bounds.mean(0)) * scale
        slopes = lengthscales * self.slopes()
        constant = fit.constant + centre @ slopes
        residuals = torch.from_numpy(self.targets) - constant - points @ slopes
        bends = self.curvatures() * lengthscales**2
        constant = constant + centre.square() @ bends
        slopes = slopes + 2 * centre * bends
        tensors = GPTensors(
            shift=shift[None],
            scale=scale[None],
            inputs=points,
            prior_mean=(version.mean + version.std * constant)[None],
            slopes=version.std * torch.stack([slopes, bends], 1),
            prior_std=shift.new_tensor([version.std * std]),
            targets=residuals / std,
            noise=shift.new_tensor(self.noise / total).expand(len(X)),
        )
        return Part(kernel, GPTensors(*(x[None] for x in tensors)))

    def slopes(self) -> Tensor:
        """Those of the targets' prior mean across the box, around its centre."""
        sample = evenly(np.arange(len(self.y)), SAMPLE_SIZE)
        return torch.from_numpy(self.variant.evidence(sample).slopes(self.fit))

    def curvatures(self) -> Tensor:
        """The bowl's factors on the squares of the same coordinates."""
        weights = bowl_weights(self.variant.readings.domain.inputs)
        return torch.from_numpy(self.version.bowl * weights)


def as_belief(gps: Sequence[OutputGP]) -> Belief:
    """What `read_model` would make of their models, at a fraction of the cost."""
    link = Link(torch.cat([gp.link.fields for gp in gps], 1))
    solver = FastSolver([gp.as_part() for gp in gps])
    return Belief(solver, link, False, 0, gps[0].points)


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
    starts = []
    for _, gp, *_ in parts:
        lengthscales = 1 / (gp.scale[:, 0].to(bounds) * bounds.diff(dim=0))
        rows = torch.cat([lengthscales, gp.noise.mean(1, keepdim=True).to(bounds)], 1)
        starts += rows.log().tolist()
    return starts, max(part.gp.inputs.shape[1] for part in parts)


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
