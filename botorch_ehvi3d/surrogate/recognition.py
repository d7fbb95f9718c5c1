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


class GPTensors(NamedTuple):
    """`o` independent GPs with `n` observations each, in the user's output units.

    Attributes:
        shift: `o x 1 x d`. The kernel sees `(x - shift) * scale`.
        scale: `o x 1 x d`.
        inputs: `o x n x d` training points as the kernel sees them.
        prior_mean: `o x 1`.
        prior_std: `o x 1`.
        targets: `o x n`, less the prior mean and over the prior deviation.
        noise: `o x n` variances, over the prior variance.
    """

    shift: Tensor
    scale: Tensor
    inputs: Tensor
    prior_mean: Tensor
    prior_std: Tensor
    targets: Tensor
    noise: Tensor


def members(model: Model) -> list[Model]:
    """The models that make up a plain list, in output order, or `model` alone."""
    if type(model) in (ModelList, ModelListGP):
        parts = cast(Iterable[Model], model.models)
        return [leaf for member in parts for leaf in members(member)]
    return [model]


def recognize(model: Model) -> list[tuple[float, GPTensors]] | None:
    """Kernel smoothness and tensors for each run of like outputs, or `None`.

    `model` must be in evaluation mode, where its training inputs are transformed.
    """
    groups: list[tuple[float, GPTensors]] = []
    for member in members(model):
        gp = _read(member)
        if gp is None:
            return None
        smoothness, tensors = gp
        if groups and groups[-1][0] == smoothness:
            previous = groups[-1][1]
            if previous.inputs.shape[1:] == tensors.inputs.shape[1:]:
                pairs = zip(groups.pop()[1], tensors, strict=True)
                tensors = GPTensors(*(torch.cat(pair) for pair in pairs))
        groups.append((smoothness, tensors))
    return groups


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
        or type(model.mean_module) not in (ConstantMean, ZeroMean)
        or type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        or type(outcome) not in (Standardize, type(None))
    ):
        return None

    offset, width = affine
    lengthscale = kernel.lengthscale.expand(o, 1, d)
    # Centred inputs keep expanded squared distances accurate.
    centre = inputs.mean(1, keepdim=True)
    constant = model.mean_module(inputs[:, :1]).expand(o, 1)
    prior_mean, prior_std = constant, variance.sqrt()
    targets = (model.train_targets.reshape(o, n) - constant) / prior_std
    if outcome is not None:
        prior_mean = outcome.means.T + outcome.stdvs.T * prior_mean
        prior_std = outcome.stdvs.T * prior_std
    return RBF if type(kernel) is RBFKernel else kernel.nu, GPTensors(
        shift=offset + width * centre,
        scale=1 / (width * lengthscale),
        inputs=(inputs - centre) / lengthscale,
        prior_mean=prior_mean,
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
