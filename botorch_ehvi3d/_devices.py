"""Keeps the CPU's work on the CPU, and a device's constants on the device."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_Function = TypeVar("_Function", bound=Callable)
_Class = TypeVar("_Class", bound=type)

_USERS_DEVICE: ContextVar[torch.device | None] = ContextVar("device", default=None)
_COPIES = WeakIdKeyDictionary()


def cpu_by_default(function: _Function) -> _Function:
    """For a public function. Inside it, only `.to` puts a tensor on another device."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        # A default device is a function mode, and asking for it takes far longer.
        if not torch._C._is_torch_function_mode_enabled():
            return function(*args, **kwargs)
        if (device := torch.get_default_device()).type == "cpu":
            return function(*args, **kwargs)
        token = _USERS_DEVICE.set(device)
        try:
            with torch.device("cpu"):
                return function(*args, **kwargs)
        finally:
            _USERS_DEVICE.reset(token)

    return cast(_Function, wrapped)


def methods_on_cpu(cls: _Class) -> _Class:
    """`cpu_by_default` for the constructor and the public members of a class."""
    for name, member in vars(cls).items():
        if name.startswith("_") and name not in ("__init__", "__repr__"):
            continue
        if isinstance(member, property) and member.fget:
            setter = member.fset and cpu_by_default(member.fset)
            setattr(cls, name, property(cpu_by_default(member.fget), setter))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(cpu_by_default(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, cpu_by_default(member))
    return cls


def users_device() -> AbstractContextManager:
    """For the user's own code, which may count on the default that they have set."""
    return _USERS_DEVICE.get() or nullcontext()


@contextmanager
def constant() -> Iterator[None]:
    """Tensors made here may be kept, whatever mode or transform the caller is in."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


def kept(fixed: Tensor, like: Tensor) -> Tensor:
    """A tensor that never changes, sent to the device of `like` only once.

    Floats take its dtype too.
    """
    dtype = like.dtype if fixed.is_floating_point() else fixed.dtype
    if fixed.device == like.device:
        return fixed.to(dtype)
    copies = _COPIES.setdefault(fixed, {})
    if (like.device, dtype) not in copies:
        with constant():
            copies[like.device, dtype] = fixed.to(like.device, dtype)
    return copies[like.device, dtype]


def kept_numbers(numbers: Sequence | Any, like: Tensor) -> Tensor:
    """`like.new_tensor(numbers)` for a few fixed ones, or rows of them."""
    if like.is_cpu:
        return like.new_tensor(numbers)
    rows = (tuple(x) if isinstance(x, Sequence) else x for x in numbers)
    return _uploaded(tuple(rows), like.device, like.dtype)


def columns_of(values: Tensor, indices: Sequence[int], dim: int = -1) -> Tensor:
    """Indexing by a list would send that list to the device each time."""
    return values.index_select(
        dim, _uploaded(tuple(indices), values.device, torch.long)
    )


@lru_cache(maxsize=256)
def _uploaded(numbers: tuple, device: torch.device, dtype: torch.dtype) -> Tensor:
    with constant():
        return torch.tensor(numbers, dtype=dtype, device="cpu").to(device)
