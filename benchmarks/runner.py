"""Runs many seeded cases side by side, and resumes where it was stopped."""

import json
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm


@dataclass(frozen=True)
class Run:
    """One benchmark's run. Its finished cases are the lines of `<name>.jsonl`."""

    name: str
    full: bool
    folder: Path
    workers: int

    def kept(self, name: str) -> Self:
        """The run whose results are in the repository, because they take hours."""
        return replace(self, name=name, folder=Path(__file__).with_name("results"))

    def study(
        self, function: Callable[..., Any], cases: Iterable[tuple]
    ) -> dict[tuple, Any]:
        """Map each case to `function(*case)`, computed on one thread and saved."""
        path = self.folder / f"{self.name}.jsonl"
        keys = {case: " ".join(map(str, (function.__name__, *case))) for case in cases}
        lines = path.read_text("utf-8").splitlines() if path.exists() else []
        results = dict(map(json.loads, lines))
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self.workers, context, _use_one_thread)
        try:
            futures = {
                pool.submit(function, *case): key
                for case, key in keys.items()
                if key not in results
            }
            for done in tqdm(as_completed(futures), total=len(futures), leave=False):
                line = json.dumps([futures[done], done.result()], separators=(",", ":"))
                with path.open("a", encoding="utf-8") as file:
                    file.write(line + "\n")
                results.update([json.loads(line)])
        finally:
            pool.shutdown(cancel_futures=True)
        return {case: results[key] for case, key in keys.items()}


def _use_one_thread() -> None:
    # Loads SciPy's BLAS, which must be there to be limited.
    import botorch_ehvi3d  # noqa: F401

    warnings.filterwarnings("ignore", "Sparse invariant checks")
    torch.set_num_threads(1)
    threadpool_limits(1)
