"""What Dask's executor does differently from those of the standard library.

Dask is never imported here. If the user has not imported it, none of this applies.
"""

import sys
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Executor, Future
from typing import Any


class DaskTasks:
    """Submits to a `ClientExecutor`, and knows what its futures do not say."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._client = executor._client
        self._keys: dict[Future, str] = {}

    @property
    def is_closed(self) -> bool:
        """The futures of a closed client may never end."""
        return self._client.status in ("closing", "closed")

    def submit(self, function: Callable[..., Any], *args: Any) -> Future:
        if self.is_closed:
            raise RuntimeError("The Dask client is closed.")
        # Dask would take two calls with equal arguments for one task, and run it once.
        key = f"evaluation-{uuid.uuid4().hex}"
        future = self._executor.submit(function, *args, key=key)
        self._keys[future] = key
        return future

    def running(self, futures: Collection[Future]) -> set[Future]:
        """Those that have started. `cancel` would throw their results away."""
        keys = {self._keys[future]: future for future in futures}
        if not keys or self.is_closed:
            return set()
        try:
            stacks = self._client.call_stack(keys=list(keys))
        except Exception:
            return set(futures)
        return {keys[key] for tasks in stacks.values() for key in tasks if key in keys}


def dask_tasks(executor: Executor | None) -> DaskTasks | None:
    module = sys.modules.get("distributed.cfexecutor")
    is_dask = module is not None and isinstance(executor, module.ClientExecutor)
    return DaskTasks(executor) if is_dask else None


def is_killed_worker(error: BaseException | None) -> bool:
    module = sys.modules.get("distributed")
    return module is not None and isinstance(error, module.KilledWorker)
