"""Process-wide settings that overlapping calls from several threads can share."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class SharedSetting:
    """Entered by the first caller and left by the last.

    If each thread saved and restored a global itself, one would restore what another
    had set.
    """

    def __init__(self, make_context: Callable[[], AbstractContextManager]) -> None:
        self._make_context = make_context
        self._lock, self._stack, self._users = threading.Lock(), ExitStack(), 0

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


# Finding the libraries takes milliseconds.
_controller = cache(ThreadpoolController)
# SciPy's BLAS threads would spin against torch's.
one_blas_thread = SharedSetting(lambda: _controller().limit(limits=1, user_api="blas"))
