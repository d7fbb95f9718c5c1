"""Lets one thread at a time change a history, and keeps its checkpoints up with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from botorch_ehvi3d._threads import OwnLock
from botorch_ehvi3d.trials import writers
from botorch_ehvi3d.trials.history import History
from botorch_ehvi3d.trials.table import TrialTable


class Ledger:
    """A history, with the lock that guards it and the files of the runs under way."""

    def __init__(self, history: History, may_revise: bool) -> None:
        """With `may_revise`, it may give a checkpoint another definition."""
        self.history = history
        self.lock = OwnLock()
        self._may_revise = may_revise
        self._running: list[Path] = []

    def __getstate__(self) -> dict:
        return {**vars(self), "_running": []}

    @contextmanager
    def draft(self) -> Iterator[TrialTable]:
        """A copy of the trials, which takes their place unless there is an error."""
        with self.lock:
            table = self.history.trials.copy()
            num_changes = len(table.changes)
            yield table
            table.drop_forecasts_after(table.changes[num_changes:])
            self.history.trials = table

    @contextmanager
    def running(self, path: Path | None) -> Iterator[None]:
        """Resume from this checkpoint, and meanwhile let `keep_up` write to it."""
        if path is None:
            yield
            return
        with self.lock:
            writers.resume(self.history, path, self._may_revise)
            self._running.append(path)
        try:
            yield
        finally:
            self._running.remove(path)

    def keep_up(self, also: Path | None = None) -> None:
        """Write the checkpoint of each run under way, and `also` this one."""
        with self.lock:
            for path in dict.fromkeys([*self._running, also]):
                if path is not None:
                    writers.keep_up(self.history, path)

    def save(self, path: Path, overwrite: bool) -> None:
        with self.lock:
            writers.save(self.history, path, overwrite, self._may_revise)
