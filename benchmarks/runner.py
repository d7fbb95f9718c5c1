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

from benchmarks.versions import version_of


@dataclass(frozen=True)
class Run:
    """One benchmark's run.

    Its finished cases are the lines of `<name>.jsonl`, each with its key, the version
    of the code that ran it, and its result.
    """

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
        rows = list(map(json.loads, lines))
        wanted = set(keys.values())
        results = {key: x for key, version, x in rows if version == version_of(key)}
        if stale := wanted & {key for key, *_ in rows} - results.keys():
            path.write_text(
                "".join(_line(*x) for x in rows if x[0] not in stale), "utf-8"
            )
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self.workers, context, _use_one_thread)
        try:
            futures = {
                pool.submit(function, *case): key
                for case, key in keys.items()
                if key not in results
            }
            for done in tqdm(as_completed(futures), total=len(futures), leave=False):
                key = futures[done]
                line = _line(key, version_of(key), done.result())
                with path.open("a", encoding="utf-8") as file:
                    file.write(line)
                results[key] = json.loads(line)[2]
        finally:
            pool.shutdown(cancel_futures=True)
        return {case: results[key] for case, key in keys.items()}


def _line(*fields: Any) -> str:
    return json.dumps(fields, separators=(",", ":")) + "\n"


def _use_one_thread() -> None:
    # Loads SciPy's BLAS, which must be there to be limited.
    import botorch_ehvi3d  # noqa: F401

    warnings.filterwarnings("ignore", "Sparse invariant checks")
    torch.set_num_threads(1)
    threadpool_limits(1)
