"""Thread limits, and other settings that overlapping calls must restore safely."""

import ctypes
import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

import torch
from threadpoolctl import LibController, ThreadpoolController


class OwnLock:
    """A reentrant lock. A copy or a pickle of its owner gets a new one."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple:
        return type(self), ()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class SharedSetting:
    """Entered by the first caller and left by the last.

    If each thread saved and restored a global itself, one would restore what another
    had set.
    """

    def __init__(self, make_context: Callable[[], AbstractContextManager]) -> None:
        self._make_context = make_context
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._stack.enter_context(self._make_context())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._stack.close()


@contextmanager
def _collector_off() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


# A long table makes many small objects and no cycles. They would set off full
# collections, each of which walks all that torch has imported.
no_garbage_collection = SharedSetting(_collector_off)

# Finding the libraries takes milliseconds.
_controller = cache(ThreadpoolController)


@cache
def _libraries(user_api: str) -> list[LibController]:
    return _controller().select(user_api=user_api).lib_controllers


@contextmanager
def _limited(user_api: str) -> Iterator[None]:
    libraries = _libraries(user_api)
    counts = [library.get_num_threads() for library in libraries]
    try:
        for library in libraries:
            _set_count(library, 1)
        yield
    finally:
        for library, count in zip(libraries, counts, strict=True):
            _set_count(library, count)


def _set_count(library: LibController, count: int) -> None:
    # From version 3.8, threadpoolctl lets only one thread set OpenBLAS's count and
    # ignores all others. Here the thread that restores it need not be the one that set
    # it, and `SharedSetting` keeps them from setting it at once.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


_one_blas_thread = SharedSetting(lambda: _limited("blas"))


@cache
def _mkl_setter() -> Callable[[int], int] | None:
    """Sets the calling thread's count in torch's own MKL, and returns the last one."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


@contextmanager
def _limited_torch() -> Iterator[None]:
    with _limited("openmp"), ExitStack() as stack:
        # MKL follows OpenMP only until `torch.set_num_threads` or `MKL_NUM_THREADS`
        # gives it a count. It is linked into torch, where threadpoolctl cannot see it.
        if set_count := _mkl_setter():
            stack.callback(set_count, set_count(1))
        yield


def one_torch_thread() -> AbstractContextManager[None]:
    """Keep torch on the calling thread, and leave all other threads as they are.

    Our operations are small. Beside a user's simulations, each would wait for workers
    that have no core. OpenMP's count belongs to the caller; `torch.set_num_threads`
    would also change it for threads that start meanwhile.
    """
    # Asking also makes torch set this thread's count now, and not inside the limit.
    return nullcontext() if torch.get_num_threads() == 1 else _limited_torch()


@contextmanager
def one_thread() -> Iterator[None]:
    """`one_torch_thread`, and the same for NumPy and SciPy."""
    with _one_blas_thread(), one_torch_thread():
        yield
