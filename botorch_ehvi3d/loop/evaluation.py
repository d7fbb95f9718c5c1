"""Evaluates batches of trials, here or on an executor, and saves each result."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    as_completed,
)
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float
from botorch_ehvi3d.loop import checkpoint
from botorch_ehvi3d.loop.history import History, Trial

Function = Callable[[Tensor], ArrayLike]

# Results that arrive after an interrupt are saved from the executor's threads.
_SAVING = threading.Lock()


def _call(
    f: Function, dtype: torch.dtype, device: torch.device, x: list[float]
) -> list[float]:
    """Runs on the worker. Plain lists travel, as tensors would share file handles."""
    outputs = f(torch.tensor(x, dtype=dtype, device=device))
    return as_float(outputs, "f(x)").flatten().tolist()


class Evaluator:
    """Fills in pending trials of `history`, and writes it to `path` after each.

    Attributes:
        first_error: The first exception that an evaluation raised.
    """

    def __init__(
        self,
        f: Function,
        like: Tensor,
        history: History,
        executor: Executor | None,
        path: Path | None,
    ) -> None:
        self._call = partial(_call, f, like.dtype, like.device)
        self._history, self._executor, self._path = history, executor, path
        self.first_error: BaseException | None = None
        self._breakdown: BrokenExecutor | None = None

    def save(self) -> None:
        if self._path is not None:
            with _SAVING:
                checkpoint.write(self._history, self._path)

    def evaluate(self, trials: list[Trial], on_result: Callable[[], object]) -> None:
        futures: dict[Future, Trial] = {}
        try:
            for trial, get_outputs in self._results(trials, futures):
                self._record(trial, get_outputs)
                self.save()
                on_result()
        except BaseException:
            for future, trial in futures.items():
                if trial.is_pending and (future.done() or not future.cancel()):
                    future.add_done_callback(partial(self._record_late, trial))
            # The interrupt may have come between a result and its saving.
            with suppress(OSError):
                self.save()
            raise
        if self._breakdown is not None:
            raise RuntimeError(
                "The `executor` broke down, probably because a worker died. All "
                "results are kept; call `run` again with a new executor."
            ) from self._breakdown

    def _results(
        self, trials: list[Trial], futures: dict[Future, Trial]
    ) -> Iterator[tuple[Trial, Callable[[], list[float]]]]:
        if self._executor is None:
            yield from ((trial, partial(self._call, trial.x)) for trial in trials)
            return
        for trial in trials:
            futures[self._executor.submit(self._call, trial.x)] = trial
        yield from ((futures[done], done.result) for done in as_completed(futures))

    def _record(self, trial: Trial, get_outputs: Callable[[], list[float]]) -> None:
        expected = self._history.settings.num_outputs
        try:
            outputs = get_outputs()
            if len(outputs) != expected:
                raise ValueError(
                    f"`f` returned {outputs}, but must return {expected} values: the "
                    "objectives, then any constrained outputs."
                )
        except Exception as error:
            trial.error = f"{type(error).__name__}: {error}"
            self.first_error = self.first_error or error
            if isinstance(error, BrokenExecutor):
                self._breakdown = error
        else:
            trial.finish(outputs)

    def _record_late(self, trial: Trial, future: Future) -> None:
        """Keep the result of an evaluation that outlived an interrupted run."""
        # A failure now may be the interrupt's doing, so that point stays pending.
        with _SAVING, suppress(CancelledError, OSError, ValueError):
            if trial.is_pending and future.exception() is None:
                self._record(trial, future.result)
                if self._path is not None:
                    checkpoint.write_if_ahead(self._history, self._path)
