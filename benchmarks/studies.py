"""Runs many seeded cases side by side, and resumes where it was stopped."""

import json
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm


@dataclass(frozen=True)
class Run:
    full: bool
    folder: Path
    workers: int

    def study(
        self, function: Callable[..., Any], cases: Iterable[tuple]
    ) -> dict[tuple, Any]:
        """Map each case to `function(*case)`, computed on one thread and saved."""
        module = function.__module__.rpartition(".")[2]
        folder = self.folder / f"{module}.{function.__name__}"
        folder.mkdir(exist_ok=True)
        paths = {case: folder / f"{'_'.join(map(str, case))}.json" for case in cases}
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self.workers, context, _use_one_thread)
        try:
            futures = [
                pool.submit(_save, function, case, path)
                for case, path in paths.items()
                if not path.exists()
            ]
            for done in tqdm(as_completed(futures), total=len(futures), leave=False):
                done.result()
        finally:
            pool.shutdown(cancel_futures=True)
        return {case: json.loads(path.read_text()) for case, path in paths.items()}


def _use_one_thread() -> None:
    # Loads SciPy's BLAS, which must be there to be limited.
    import botorch_ehvi3d  # noqa: F401

    warnings.filterwarnings("ignore", "Sparse invariant checks")
    torch.set_num_threads(1)
    threadpool_limits(1)


def _save(function: Callable[..., Any], case: tuple, path: Path) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text(json.dumps(function(*case)))
    draft.replace(path)
