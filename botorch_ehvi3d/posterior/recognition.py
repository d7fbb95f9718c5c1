"""Reads the numbers out of ordinary exact GPs, and turns all other models down.

Types must match exactly: a subclass may compute anything.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, cast

import torch
from botorch.models import (
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.fully_bayesian import (
    FullyBayesianSingleTaskGP,
    SaasFullyBayesianSingleTaskGP,
)
from botorch.models.kernels import CategoricalKernel, LinearTruncatedFidelityKernel
from botorch.models.map_saas import (
    AdditiveMapSaasSingleTaskGP,
    EnsembleMapSaasSingleTaskGP,
)
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from gpytorch.kernels import (
    AdditiveKernel,
    MaternKernel,
    ProductKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_ehvi3d.posterior.factorized import GPTensors
from botorch_ehvi3d.posterior.fast import Part
from botorch_ehvi3d.posterior.fidelity import FORMULAS, read_fidelity
from botorch_ehvi3d.posterior.input_maps import UnknownPartError, read_input_transform
from botorch_ehvi3d.posterior.kernels import (
    RBF,
    Factor,
    Kernel,
    Stationary,
    SumOfProducts,
    is_correlation,
)
from botorch_ehvi3d.posterior.own_models import FittedModelList, Trend
from botorch_ehvi3d.posterior.snapshot import are_equal

PLAIN_LISTS = (ModelList, ModelListGP, FittedModelList)
_ENSEMBLES = (
    FullyBayesianSingleTaskGP,
    SaasFullyBayesianSingleTaskGP,
    EnsembleMapSaasSingleTaskGP,
)
_SINGLE = (
    SingleTaskGP,
    MixedSingleTaskGP,
    AdditiveMapSaasSingleTaskGP,
    SingleTaskMultiFidelityGP,
)

# A kernel as a sum: each term's `o x 1 x 1` weight, and the factors of its product.
_Terms = list[tuple[Tensor, list[Any]]]


def members(model: Model) -> list[Model]:
    """The models that make up a plain list, in output order, or `model` alone."""
    if type(model) in PLAIN_LISTS:
        parts = cast(Iterable[Model], model.models)
        return [leaf for member in parts for leaf in members(member)]
    return [model]


def recognize(model: Model) -> list[Part] | None:
    """The numbers of `model`, which must be in evaluation mode, or `None`."""
    try:
        parts = [_read(member) for member in members(model)]
    except UnknownPartError:
        return None
    sizes = {len(part.gp.inputs) for part in parts if part.is_ensemble}
    return parts if len(sizes) <= 1 else None


def _read(model: Any) -> Part:
    is_ensemble = type(model) in _ENSEMBLES
    if not is_ensemble and (type(model) not in _SINGLE or model.batch_shape):
        raise UnknownPartError
    mean = model.mean_module
    likelihood = model.likelihood
    outcome = getattr(model, "outcome_transform", None)
    if (
        model.train_targets.numel() == 0
        or type(mean) not in (ConstantMean, ZeroMean, Trend)
        or type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        or type(outcome) not in (Standardize, type(None))
    ):
        raise UnknownPartError
    o = model.batch_shape[0] if is_ensemble else model.num_outputs
    n, d = model.train_inputs[0].shape[-2:]
    inputs = model.train_inputs[0].expand(o, n, d)
    kernel, lengthscale, variance = _read_kernel(model.covar_module, inputs)
    # Categories are compared exactly, so they take the training points' own route.
    parts = model.covar_module.modules()
    has_categories = any(isinstance(part, CategoricalKernel) for part in parts)
    offset, width, encoder = read_input_transform(
        getattr(model, "input_transform", None), inputs, fold=not has_categories
    )

    # Centred inputs keep expanded squared distances accurate. A fidelity has a true
    # zero.
    centre = inputs.mean(1, keepdim=True)
    if not is_correlation(kernel):
        centre = torch.zeros_like(centre)
    prior_mean = mean(centre).expand(o, 1)
    prior_std = variance.sqrt()
    # `o x d x 2`: the prior mean's coefficients of the inputs, and of their squares.
    slopes = torch.zeros_like(lengthscale).expand(o, 2, d).mT
    if type(mean) is Trend:
        linear = mean.slopes + 2 * (centre - 0.5) * mean.curvatures
        slopes = torch.cat(
            [lengthscale * linear, lengthscale**2 * mean.curvatures], 1
        ).mT
    targets = (model.train_targets.expand(o, n) - mean(inputs)) / prior_std
    if outcome is not None:
        location = outcome.means.reshape(-1, 1)
        unit = outcome.stdvs.reshape(-1, 1)
        prior_mean = location + unit * prior_mean
        prior_std = unit * prior_std
        slopes = unit.unsqueeze(-1) * slopes
    gp = GPTensors(
        shift=offset + width * centre,
        scale=1 / (width * lengthscale),
        inputs=(inputs - centre) / lengthscale,
        prior_mean=prior_mean,
        slopes=slopes,
        prior_std=prior_std,
        targets=targets,
        noise=likelihood.noise.expand(o, n) / variance,
    )
    return Part(kernel, gp, encoder, is_ensemble)


def _read_kernel(module: Any, inputs: Tensor) -> tuple[Kernel, Tensor, Tensor]:
    """Its correlation, `o x 1 x d` lengthscales outside that, and `o x 1` variances."""
    terms = _read_terms(module, inputs)
    variance = torch.stack([weight for weight, _ in terms]).sum(0)
    first, *others = [factor for _, factors in terms for factor in factors]
    is_stationary = isinstance(first, Factor) and first.kernel is not None
    all_columns = list(range(inputs.shape[-1]))
    if is_stationary and not others and first.columns.tolist() == all_columns:
        return first.kernel, 1 / first.scale, variance[:, 0]
    shares = [(weight / variance, factors) for weight, factors in terms]
    return SumOfProducts(shares), torch.ones_like(inputs[:, :1]), variance[:, 0]


def _read_on_columns(module: Any, inputs: Tensor, columns: Tensor) -> _Terms:
    """The terms of a kernel that is shown only those `columns`."""
    columns = columns.to(inputs.device)
    terms = _read_terms(module, inputs[..., columns])
    if not all(isinstance(x, Factor) for _, factors in terms for x in factors):
        raise UnknownPartError
    return [
        (weight, [x._replace(columns=columns[x.columns]) for x in factors])
        for weight, factors in terms
    ]


def _read_terms(module: Any, inputs: Tensor) -> _Terms:
    o, _, d = inputs.shape
    kind = type(module)
    columns = module.active_dims
    if kind in (RBFKernel, MaternKernel, CategoricalKernel):
        columns = torch.arange(d) if columns is None else columns % d
        scale = module.lengthscale.reciprocal().expand(o, 1, len(columns))
        smoothness = module.nu if kind is MaternKernel else RBF
        kernel = None if kind is CategoricalKernel else Stationary(smoothness)
        factor = Factor(kernel, columns.to(inputs.device), scale)
        return [(inputs.new_ones(o, 1, 1), [factor])]
    if kind is LinearTruncatedFidelityKernel and columns is None:
        rest = torch.tensor([j for j in range(d) if j not in module.fidelity_dims]).to(
            inputs.device
        )
        plain = _read_on_columns(module.covar_module_unbiased, inputs, rest)
        biased = _read_on_columns(module.covar_module_biased, inputs, rest)
        return plain + [
            (w, [*factors, read_fidelity(module, o)]) for w, factors in biased
        ]
    if kind in FORMULAS and columns is not None and len(columns) == 1:
        return [(inputs.new_ones(o, 1, 1), [read_fidelity(module, o)])]
    if kind is ScaleKernel:
        scale = module.outputscale.reshape(-1, 1, 1)
        # It takes over its base's `active_dims`, and applies only its own.
        inner = module.base_kernel.active_dims
        if inner is None and columns is not None:
            terms = _read_on_columns(module.base_kernel, inputs, columns % d)
        elif are_equal([inner], [columns]):
            terms = _read_terms(module.base_kernel, inputs)
        else:
            raise UnknownPartError
        return [(scale * weight, factors) for weight, factors in terms]
    if kind not in (AdditiveKernel, ProductKernel):
        raise UnknownPartError
    if columns is None:
        parts = [_read_terms(part, inputs) for part in module.kernels]
    else:
        parts = [_read_on_columns(part, inputs, columns % d) for part in module.kernels]
    if kind is AdditiveKernel:
        return [term for part in parts for term in part]
    return [
        (
            math.prod((weight for weight, _ in chosen), start=inputs.new_ones(())),
            [factor for _, factors in chosen for factor in factors],
        )
        for chosen in itertools.product(*parts)
    ]
