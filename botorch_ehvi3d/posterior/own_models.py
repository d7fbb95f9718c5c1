"""The parts of `fit_gp`'s model that BoTorch and GPyTorch do not provide."""

import copy
import math
from typing import Any, Self

import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform
from botorch.posteriors import PosteriorList
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_ehvi3d.posterior.bend import BentPosterior


class Trend(Mean):
    """A plane, and a bowl around the centre of the unit cube."""

    constant: Tensor
    slopes: Tensor
    curvatures: Tensor

    def __init__(self, constant: Tensor, slopes: Tensor, curvatures: Tensor) -> None:
        super().__init__()
        self.register_buffer("constant", constant)
        self.register_buffer("slopes", slopes)
        self.register_buffer("curvatures", curvatures)

    def forward(self, x: Tensor) -> Tensor:
        return self.constant + x @ self.slopes + (x - 0.5).square() @ self.curvatures


class _Transformed(list):
    """The result of `transform_inputs`, with the `original` points."""

    original: Tensor


class FittedModelList(ModelListGP):
    """A `ModelListGP` that respects its members' transforms when it is changed.

    Attributes:
        inferred: For each output, what `fit_gp` concluded about it.
    """

    inferred: list[dict[str, Any]]
    # Those of the tables that it was fitted to, by which later tables are matched.
    input_names: list[str]
    output_names: list[str]

    def latent_model(self) -> Any:
        """A copy without warps and ends, whose outputs are the Gaussians behind ours.

        Each output rises with its Gaussian, so Pareto-optimal inputs stay so. This is
        the model for criteria that need Gaussians, such as the entropy searches. For
        one output it is a `SingleTaskGP`, as the single-objective ones expect.
        """
        latent = copy.deepcopy(self)
        model: Any
        for model in latent.models:
            if isinstance(model.outcome_transform, ChainedOutcomeTransform):
                model.outcome_transform = model.outcome_transform["standardize"]
        return latent if self.num_outputs > 1 else latent.models[0]

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """One joint posterior, whether or not the data have led to a warp or an end."""
        posterior: Any = super().posterior(X, output_indices, observation_noise)
        if isinstance(posterior, PosteriorList):
            posterior = BentPosterior.of_list(posterior.posteriors)
        if posterior_transform is None:
            return posterior
        is_sum = type(posterior_transform) is ScalarizedPosteriorTransform
        if is_sum and isinstance(posterior, BentPosterior):
            transform: Any = posterior_transform
            return posterior.scalarized(transform.weights, transform.offset)
        return posterior_transform(posterior=posterior, X=X)

    @property
    def train_inputs(self) -> list[tuple[Tensor, ...]]:
        """In the user's units, in which predictive entropy search expects them."""
        members: Any = self.models
        return [
            (x._original_train_inputs,) if x._has_transformed_inputs else x.train_inputs
            for x in members
        ]

    def transform_inputs(self, X: Tensor) -> list[Tensor]:  # type: ignore[override]
        """Joint entropy search conditions on the result, so it keeps `X` for that."""
        transformed = _Transformed(super().transform_inputs(X))
        transformed.original = X
        return transformed

    def condition_on_observations(  # type: ignore[override]
        self, X: list[Tensor] | Tensor, Y: Tensor, **kwargs: Any
    ) -> Self:
        """As in the base class, which would skip the members' input transforms.

        `X` may also be one tensor of points for all outputs. `noise` is in the units
        of `Y`.
        """
        # In training mode, an outcome transform would fit itself to `Y`.
        self.eval()
        X = X.original if isinstance(X, _Transformed) else X
        inputs = [X] * self.num_outputs if isinstance(X, Tensor) else X
        if not len(inputs) == Y.shape[-1] == self.num_outputs:
            raise BotorchTensorDimensionError(
                f"`X` has {len(inputs)} entries and `Y` has {Y.shape[-1]} columns. "
                f"Pass one of each for the model's {self.num_outputs} outputs."
            )
        noise = kwargs.pop("noise", None)
        members = []
        model: Any
        for j, (model, points) in enumerate(zip(self.models, inputs, strict=True)):
            y = Y[..., j : j + 1]
            variance = None
            if noise is not None:
                variance = noise[..., j : j + 1].expand_as(y)
                variance = model.outcome_transform(y, variance, X=points)[1]
            if model.prediction_strategy is None:
                # GPyTorch updates the caches of an earlier prediction.
                model.posterior(points.detach().flatten(end_dim=-2)[:1])
            members.append(
                model.condition_on_observations(points, y, noise=variance, **kwargs)
            )
        conditioned = type(self)(*members)
        for name in "inferred", "input_names", "output_names":
            setattr(conditioned, name, getattr(self, name, []))
        return conditioned

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Self:
        """`to` must also reach the untransformed inputs, which are not buffers."""
        model: Any
        for model in self.models:
            if model._original_train_inputs is not None:
                model._original_train_inputs = fn(model._original_train_inputs)
        return super()._apply(fn, *args, **kwargs)

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Refuses the state of a model with other parts, before anything changes."""
        strict = args[0] if args else kwargs.get("strict", True)
        if strict and (odd := sorted(state_dict.keys() ^ self.state_dict().keys())):
            raise RuntimeError(
                f"`state_dict` is from a fit with other parts, such as {odd[0]}. Call "
                "`fit_gp` on the data, with the earlier model as `start` if you like."
            )
        return super().load_state_dict(state_dict, *args, **kwargs)


def remember_smoothness(kernel: ScaleKernel) -> None:
    """Make the choice between RBF and Matern a part of the `state_dict`."""
    smoothness = getattr(kernel.base_kernel, "nu", math.inf)
    kernel.register_buffer("smoothness", torch.tensor(smoothness))
    kernel.register_load_state_dict_pre_hook(_restore_smoothness)


def _restore_smoothness(kernel: Any, state: dict, prefix: str, *_: Any) -> None:
    smoothness = float(state.get(prefix + "smoothness", kernel.smoothness))
    if smoothness == float(kernel.smoothness):
        return
    old = kernel.base_kernel
    options = {
        "ard_num_dims": old.ard_num_dims,
        "lengthscale_constraint": old.raw_lengthscale_constraint,
        "lengthscale_prior": old.lengthscale_prior,
    }
    is_rbf = smoothness == math.inf
    new: Kernel = RBFKernel(**options) if is_rbf else MaternKernel(**options)
    new.raw_lengthscale = old.raw_lengthscale
    kernel.base_kernel = new.train(old.training)
