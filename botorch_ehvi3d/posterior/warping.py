"""Models whose outputs are Gaussian after a log, and the Gaussian model inside them."""

import copy
from collections.abc import Iterable
from typing import Any, TypeVar, cast

import torch
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor
from torch.nn import Module, ModuleList

from botorch_ehvi3d.integrals.warp import Warp
from botorch_ehvi3d.posterior.recognition import PLAIN_LISTS

_Module = TypeVar("_Module", bound=Module)


class ShiftedLog(OutcomeTransform):
    """Models one output as `offset + sign * exp(sign * z)`, for a sign of 1 or -1."""

    sign: Tensor
    offset: Tensor

    def __init__(self, sign: float, offset: float) -> None:
        super().__init__()
        self.register_buffer("sign", torch.tensor([sign], dtype=torch.float64))
        self.register_buffer("offset", torch.tensor([offset], dtype=torch.float64))

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        reach = self.sign.to(Y) * (Y - self.offset.to(Y))
        if (reach <= 0).any():
            raise ValueError(
                f"`Y` passes {self.offset.item():g}, which this model's warp takes to "
                "be the output's limit. Call `fit_gp` again with all the data."
            )
        # The variance is carried over to first order, as BoTorch's `Log` does.
        return self.sign.to(Y) * reach.log(), None if Yvar is None else Yvar / reach**2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if Yvar is not None:
            Yvar = Yvar * (2 * self.sign * Y).exp()
        return self._to_outputs(Y), Yvar

    def untransform_posterior(
        self, posterior: Posterior, X: Tensor | None = None
    ) -> TransformedPosterior:
        return TransformedPosterior(
            posterior, self._to_outputs, self._mean, self._variance
        )

    def subset_output(self, idcs: list[int]) -> OutcomeTransform:
        return copy.deepcopy(self)

    def _to_outputs(self, latent: Tensor) -> Tensor:
        return Warp(self.sign, self.offset).to_outputs(latent)

    def _mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return Warp(self.sign, self.offset).moments(mean, variance)[0]

    def _variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return Warp(self.sign, self.offset).moments(mean, variance)[1]


def unwarp(model: Model) -> tuple[Model, Warp | None]:
    """A view of `model` without its log transforms, and the warp that they make.

    The view shares all parameters and data. `model` is left as it is.
    """
    if "posterior" in vars(model):
        return model, None
    if type(model) in PLAIN_LISTS:
        members = list(cast(Iterable[Model], model.models))
        views, warps = zip(*map(unwarp, members), strict=True)
        if all(warp is None for warp in warps):
            return model, None
        parts = [
            warp or Warp(*torch.zeros(2, member.num_outputs, dtype=torch.float64))
            for member, warp in zip(members, warps, strict=True)
        ]
        return _with_child(model, "models", ModuleList(views)), Warp.join(parts)

    transform: Any = getattr(model, "outcome_transform", None)
    is_chain = type(transform) is ChainedOutcomeTransform
    first, *rest = (list(transform.values()) or [None]) if is_chain else [transform]
    if type(first) not in (Log, ShiftedLog) or (
        [type(step) for step in rest] not in ([], [Standardize])
    ):
        return model, None
    linear = None
    if rest:
        # BoTorch refuses a posterior on some outputs, though the others have mean 0
        # and deviation 1 on record.
        linear = copy.copy(rest[0])
        linear._outputs = None
    return _with_child(model, "outcome_transform", linear), _read(first, model)


def _read(transform: Log | ShiftedLog, model: Model) -> Warp:
    sign, offset = torch.zeros(2, model.num_outputs, dtype=torch.float64)
    if isinstance(transform, ShiftedLog):
        return Warp(sign + transform.sign.cpu(), offset + transform.offset.cpu())
    sign[slice(None) if transform._outputs is None else transform._outputs] = 1.0
    return Warp(sign, offset)


def _with_child(module: _Module, name: str, child: Module | None) -> _Module:
    view = copy.copy(module)
    view._modules = {**module._modules, name: child}
    if child is None:
        del view._modules[name]
    return view
