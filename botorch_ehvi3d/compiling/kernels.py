"""Marks functions for Numba, which is imported only when one of them is needed."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

SWITCH = "BOTORCH_EHVI3D_COMPILE"

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A child that is forked during a compilation would wait forever for Numba's own lock.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock.release,
    )
_new_helpers: list[tuple[Callable, bool]] = []


def is_compiling_on() -> bool:
    """Whether kernels may be called. If not, their callers use the plain forms."""
    if os.environ.get(SWITCH) == "0":
        return False
    return _backend() is not None


def kernel(function: _Function) -> _Function:
    """Compiles `function` at its first call, or loads it from the cache.

    Other types of arguments would compile it again, so callers pass Python numbers and
    arrays from `as_array`. It cannot allocate, so they pass its results' memory too.
    """
    compiled: list[Callable] = []

    @wraps(function)
    def call(*args: Any) -> Any:
        if not compiled:
            backend: Any = _backend()
            with _lock:
                while _new_helpers:
                    backend.register(*_new_helpers.pop())
                compiled[:] = compiled or [backend.build(function, args)]
        return compiled[0](*args)

    return cast(_Function, call)


def helper(function: _Function) -> _Function:
    """Lets kernels call `function`."""
    _new_helpers.append((function, False))
    return function


def inlined(function: _Function) -> _Function:
    """A `helper` that is small, or in a hot loop."""
    _new_helpers.append((function, True))
    return function


def as_array(values: Tensor | ArrayLike) -> NDArray:
    """The one type of array in which kernels take real numbers."""
    if isinstance(values, Tensor):
        return np.ascontiguousarray(values.numpy(force=True), np.float64)
    return np.require(values, np.float64, ("C", "W"))


@cache
def _backend() -> ModuleType | None:
    with _lock:
        return _import_once()


@cache
def _import_once() -> ModuleType | None:
    try:
        from botorch_ehvi3d.compiling import backend
    except (ImportError, OSError) as error:
        warnings.warn(
            f"Numba cannot be imported ({error}), so botorch_ehvi3d gives the same "
            "results several times more slowly. Install a Numba that suits your "
            f"NumPy, or set {SWITCH}=0 to accept this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return backend if backend.is_enabled() else None
