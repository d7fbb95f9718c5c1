"""Evaluates trials, here or on an executor, and saves each result."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.problem.inputs import Value
from botorch_ehvi3d.run.dask_tasks import dask_tasks, is_killed_worker
from botorch_ehvi3d.run.outputs import PLACE, Caller, Outputs
from botorch_ehvi3d.trials.correcting import deliver
from botorch_ehvi3d.trials.ledger import Ledger
from botorch_ehvi3d.trials.rows import ToldRow
from botorch_ehvi3d.trials.tensors import Names, in_order
from botorch_ehvi3d.trials.trial import FAILED, STATUS, Trial

_SECONDS_BETWEEN_CHECKS = 0.5


class Evaluated(NamedTuple):
    """A trial as it was started, and why it failed, if it did."""

    trial: Trial
    error: str | None


class Evaluator:
    """Fills in pending trials of `history`, and writes it to `path` after each.

    Attributes:
        lock: Guards the history, which the user's threads and late results change too.
        first_error: The first exception that an evaluation raised.
        executor_error: Why the executor takes no more work, if so.
    """

    def __init__(
        self, call: Caller, ledger: Ledger, executor: Executor | None, path: Path | None
    ) -> None:
        self.lock = ledger.lock
        self._call = call
        self._ledger = ledger
        self._history = ledger.history
        self._executor = executor
        self._dask = dask_tasks(executor)
        self._path = path
        # Without an executor, a trial waits here until its result is asked for.
        self.in_flight: dict[Trial, Future | None] = {}
        # `wait` and `as_completed` never see a future that a shutdown cancels.
        self._ended: SimpleQueue[Trial] = SimpleQueue()
        self._lost: list[Trial] = []
        self.first_error: BaseException | None = None
        self.executor_error: BaseException | None = None

    def save(self) -> None:
        # A result may come after its run has ended.
        self._ledger.keep_up(also=self._path)

    def start(self, trial: Trial) -> None:
        if self._executor is None:
            self.in_flight[trial] = None
            self._ended.put(trial)
            return
        submit = self._dask.submit if self._dask else self._executor.submit
        try:
            future = submit(self._call, *self._arguments(trial))
        except RuntimeError as error:
            self.executor_error = self.executor_error or error
        else:
            self.in_flight[trial] = future
            future.add_done_callback(lambda _: self._ended.put(trial))

    def collect(self) -> Iterator[Evaluated]:
        """Wait for one evaluation to end, and yield all that have, once saved."""
        trial = self._wait()
        while True:
            future = self.in_flight[trial]
            if future is not None and future.cancelled():
                self.executor_error = self.executor_error or CancelledError()
            elif future is not None and _is_lost(future.exception()):
                self.executor_error = future.exception()
                self._lost.append(trial)
            else:
                here = partial(self._call, *self._arguments(trial))
                error = self._record(trial, future.result if future else here)
                del self.in_flight[trial]
                self.save()
                yield Evaluated(trial, error)
            self.in_flight.pop(trial, None)
            try:
                trial = self._ended.get_nowait()
            except Empty:
                return

    def raise_if_stopped(self) -> None:
        if self.executor_error is None:
            return
        # Any one of several may have killed the worker, so they are tried again alone.
        with self._ledger.draft() as table:
            lost = {trial.id for trial in self._lost}
            for trial in [trial for trial in table.pending if trial.id in lost]:
                if len(lost) > 1:
                    table.update(trial, {}, is_suspect=True)
                else:
                    deliver(table, trial, _as_failure(self.executor_error))
        self.save()
        what = "was shut down or cancelled"
        if _is_lost(self.executor_error):
            what = "broke down, probably because a worker died"
        raise RuntimeError(
            f"The `executor` {what}. All results are kept; call `run` again with a new "
            "executor."
        ) from self.executor_error

    @contextmanager
    def keeping_late_results(self) -> Iterator[None]:
        """On an interrupt, cancel what has not started and let the rest report back."""
        try:
            yield
        except BaseException:
            futures = {f: t for t, f in self.in_flight.items() if f}
            running = self._dask.running(futures) if self._dask else set()
            for future, trial in futures.items():
                if future.done() or future in running or not future.cancel():
                    future.add_done_callback(partial(self._record_late, trial))
            # The interrupt may have come between a result and its saving.
            with suppress(OSError, ValueError):
                self.save()
            raise

    def _wait(self) -> Trial:
        while True:
            with suppress(Empty):
                return self._ended.get(timeout=_SECONDS_BETWEEN_CHECKS)
            if self._dask and self._dask.is_closed:
                for future in filter(None, self.in_flight.values()):
                    future.cancel()

    def _arguments(self, trial: Trial) -> tuple[dict[str, Value], Names]:
        history = self._history
        setting = history.problem.setting_of(trial.values)
        [setting] = history.problem.without_idle_inputs([setting])
        return setting, Names.of(history)

    def _record(self, trial: Trial, get_outputs: Callable[[], Outputs]) -> str | None:
        """Returns why the evaluation failed, if it did."""
        history = self._history
        try:
            result, names = get_outputs()
        except Exception as error:
            result = _as_failure(error)
            names = Names.of(history)
            self.first_error = self.first_error or error
        with self._ledger.draft() as table:
            table.units = {**names.units, **table.units}
            # Evaluations that began together may each have named the outputs.
            result = in_order(result, names.outputs, history.output_names)
            deliver(table, trial, result)
            history.output_names = history.output_names or list(names.outputs)
        return table.error(replace(trial, values=result.values, error=result.error))

    def _record_late(self, trial: Trial, future: Future) -> None:
        """Keep the result of an evaluation that outlived an interrupted run."""
        # A failure now may be the interrupt's doing, so that point stays pending.
        with suppress(CancelledError, OSError):
            if future.exception() is None:
                self._record(trial, future.result)
                try:
                    self.save()
                except ValueError as refusal:
                    warn(str(refusal))


def _is_lost(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or is_killed_worker(error)


def _as_failure(error: BaseException) -> ToldRow:
    return ToldRow(PLACE, {STATUS: FAILED}, error=f"{type(error).__name__}: {error}")
