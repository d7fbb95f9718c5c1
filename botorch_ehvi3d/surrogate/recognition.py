"""Reads the numbers out of ordinary exact GPs, and turns all other models down.

Types must match exactly: a subclass may compute anything.
"""

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_ehvi3d.surrogate.kernels import RBF
from botorch_ehvi3d.surrogate.trend import Trend


class GPTensors(NamedTuple):
    """`o` independent GPs with `n` observations each, in the user's output units.

    Attributes:
        shift: `o x 1 x d`. The kernel sees `(x - shift) * scale`.
        scale: `o x 1 x d`.
        inputs: `o x n x d` training points as the kernel sees them.
        prior_mean: `o x 1`, at `shift`.
        slopes: `o x d x 1` of the prior mean, by the inputs as the kernel sees them.
        prior_std: `o x 1`.
        targets: `o x n`, less the prior mean and over the prior deviation.
        noise: `o x n` variances, over the prior variance.
    """

    shift: Tensor
    scale: Tensor
    inputs: Tensor
    prior_mean: Tensor
    slopes: Tensor
    prior_std: Tensor
    targets: Tensor
    noise: Tensor


# The outputs' indices, their kernel's smoothness and their tensors.
OutputGroup = tuple[list[int], float, GPTensors]


def members(model: Model) -> list[Model]:
    """The models that make up a plain list, in output order, or `model` alone."""
    if type(model) in (ModelList, ModelListGP):
        parts = cast(Iterable[Model], model.models)
        return [leaf for member in parts for leaf in members(member)]
    return [model]


def recognize(model: Model) -> list[OutputGroup] | None:
    """The numbers of `model`, which must be in evaluation mode, or `None`."""
    parts = [_read(member) for member in members(model)]
    return None if None in parts else group_outputs(filter(None, parts))


def group_outputs(parts: Iterable[tuple[float, GPTensors]]) -> list[OutputGroup]:
    """Stack the outputs that have the same kernel smoothness and size of data."""
    groups: dict[tuple, tuple[list[int], list[GPTensors]]] = {}
    count = 0
    for smoothness, gp in parts:
        outputs, alike = groups.setdefault((smoothness, gp.inputs.shape[1:]), ([], []))
        outputs += range(count, count := count + len(gp.inputs))
        alike.append(gp)
    return [
        (outputs, smoothness, GPTensors(*map(torch.cat, zip(*alike, strict=True))))
        for (smoothness, _), (outputs, alike) in groups.items()
    ]


def _read(model: Model) -> tuple[float, GPTensors] | None:
    if type(model) is not SingleTaskGP or model.batch_shape:
        return None
    o, (n, d) = model.num_outputs, model.train_inputs[0].shape[-2:]
    inputs = model.train_inputs[0].expand(o, n, d)
    kernel, likelihood = model.covar_module, model.likelihood
    variance = inputs.new_ones(o, 1)
    if type(kernel) is ScaleKernel and kernel.active_dims is None:
        variance = variance * kernel.outputscale.reshape(-1, 1)
        kernel = kernel.base_kernel
    affine = _read_input_transform(getattr(model, "input_transform", None), inputs)
    outcome = getattr(model, "outcome_transform", None)
    if (
        n == 0
        or affine is None
        or type(kernel) not in (RBFKernel, MaternKernel)
        or kernel.active_dims is not None
        or type(model.mean_module) not in (ConstantMean, ZeroMean, Trend)
        or type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        or type(outcome) not in (Standardize, type(None))
    ):
        return None

    offset, width = affine
    lengthscale = kernel.lengthscale.expand(o, 1, d)
    # Centred inputs keep expanded squared distances accurate.
    centre = inputs.mean(1, keepdim=True)
    mean = model.mean_module
    prior_mean, prior_std = mean(centre).expand(o, 1), variance.sqrt()
    slopes = (lengthscale * (mean.slopes if type(mean) is Trend else 0.0)).mT
    targets = (model.train_targets.reshape(o, n) - mean(inputs)) / prior_std
    if outcome is not None:
        prior_mean = outcome.means.T + outcome.stdvs.T * prior_mean
        prior_std = outcome.stdvs.T * prior_std
        slopes = outcome.stdvs.T.unsqueeze(-1) * slopes
    return RBF if type(kernel) is RBFKernel else kernel.nu, GPTensors(
        shift=offset + width * centre,
        scale=1 / (width * lengthscale),
        inputs=(inputs - centre) / lengthscale,
        prior_mean=prior_mean,
        slopes=slopes,
        prior_std=prior_std,
        targets=targets,
        noise=likelihood.noise.expand(o, n) / variance,
    )


def _read_input_transform(
    transform: torch.nn.Module | None, inputs: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The `offset` and `width` with which it maps x to (x - offset) / width."""
    offset = inputs.new_zeros(inputs.shape[-1])
    width = torch.ones_like(offset)
    if type(transform) is ChainedInputTransform and len(transform) == 1:
        transform = next(iter(transform.values()))
    if transform is None:
        return offset, width
    if (
        type(transform) is not Normalize
        or transform.reverse
        or transform.batch_shape
        or not transform.transform_on_eval
    ):
        return None
    columns = getattr(transform, "indices", slice(None))
    offset[columns] = transform.offset[0].to(offset)
    width[columns] = transform.coefficient[0].to(width)
    return offset, width
