"""Times calls, each contender in a process of its own under the same caps."""

import multiprocessing
import re
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from threadpoolctl import threadpool_limits

from benchmarks.tables import duration, significant

MAX_BYTES = 12 * 2**30
# A call this long is timed once: no warm-up would show in it.
_LONG = 5.0


class Timing(NamedTuple):
    seconds: float
    result: Any


class CapExceededError(Exception):
    """A contender ran out of time or memory, or refused the size."""


def timed(call: Callable[[], Any], seconds: float = 1.0, repeats: int = 3) -> Timing:
    """After a warm-up, the median of at least `repeats` calls and `seconds`."""
    times: list[float] = []
    while len(times) <= repeats or sum(times[1:]) < seconds:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        if times[-1] > _LONG:
            return Timing(times[-1], result)
    return Timing(statistics.median(times[1:]), result)


def capped(
    function: Callable[..., Any], *args: Any, seconds: float = 120, fresh: bool = False
) -> Any:
    """`function(*args)` from a subprocess, or a `CapExceededError` in its place."""
    context: Any = multiprocessing.get_context("spawn" if fresh else "forkserver")
    context.set_forkserver_preload(["botorch_ehvi3d"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, function, args))
    process.start()
    sender.close()
    deadline = time.monotonic() + seconds
    try:
        while not receiver.poll(0.2):
            if time.monotonic() > deadline:
                return CapExceededError(f"over {seconds:g} s")
            with suppress(psutil.NoSuchProcess):
                if psutil.Process(process.pid).memory_info().rss > MAX_BYTES:
                    return CapExceededError(f"over {MAX_BYTES / 2**30:g} GB")
        return receiver.recv()
    finally:
        process.kill()
        process.join()


def in_turns(
    function: Callable[..., Timing], contenders: list[tuple], rounds: int = 3
) -> list[Timing]:
    """Each contender's median round. Taking turns evens out a machine's slow spells."""
    results = [[capped(function, *args) for args in contenders] for _ in range(rounds)]
    return [median_timing(timings) for timings in zip(*results, strict=True)]


def median_timing(timings: Sequence[Any]) -> Any:
    failures = [timing for timing in timings if not isinstance(timing, Timing)]
    if failures:
        return failures[0]
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


def _serve(sender: Connection, function: Callable[..., Any], args: tuple) -> None:
    # SciPy's BLAS threads would spin against torch's, most of all for the peers.
    warnings.filterwarnings("ignore", "Sparse invariant checks")
    with threadpool_limits(1, user_api="blas"):
        sender.send(function(*args))


def peak_megabytes() -> float:
    """That of this process. Needs Linux."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def show(timing: Timing | CapExceededError) -> str:
    return duration(timing.seconds) if isinstance(timing, Timing) else str(timing)


def ratio(slower: Timing | CapExceededError, faster: Timing) -> str:
    if not isinstance(slower, Timing):
        return "-"
    return f"{significant(slower.seconds / faster.seconds)}x"
