"""The fronts that a budget buys on messy data, ours beside the peers'.

All results are kept in `results/messy.jsonl`. Delete a line to repeat its run.
"""

import numpy as np

from benchmarks.studies.contenders import record
from benchmarks.studies.messy_problems import make_messy_task

# Past this many seconds a peer starts no batch, and keeps what it has.
_TIME_LIMIT = 240
_COUNTS = (50, 100, 200)


def solve(name: str, method: str, q: int, seed: int) -> dict:
    """The hypervolume after 50, 100 and 200 evaluations or, if fewer, the budget."""
    task = make_messy_task(name)
    recorder = record(task, method, q, seed, _TIME_LIMIT)
    Y = np.array(recorder.outputs)
    counts = _COUNTS if task.budget in _COUNTS else [task.budget]
    return {
        "volumes": [float(f"{task.hypervolume(Y[:n]):.6g}") for n in counts],
        "evaluations": min(len(Y), task.budget),
        "seconds": recorder.seconds[-1],
    }
