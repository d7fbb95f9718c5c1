"""Whole optimisation loops with our criteria, BoTorch's and Sobol search.

All start from the same points and optimise with the same effort. Ours use `fit_gp`,
and BoTorch's `fit_gpytorch_mll`.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from problems import DTLZ, ZDT, make_problem, run_loop
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

COLOURS = {
    "LogEHVI": "tab:red",
    "qLogPolarEHVI": "tab:orange",
    "qLogEHVI": "tab:blue",
    "qLogNEHVI": "tab:cyan",
    "Sobol": "tab:gray",
}


def trace(
    name: str, m: int, q: int, new_points: int, method: str, seed: int
) -> list[list[float]]:
    """Per round: evaluations, hypervolume, seconds fitting and seconds acquiring."""
    problem = make_problem(name, m)
    num_initial = 2 * (problem.bounds.shape[1] + 1)
    rounds = run_loop(
        lambda X: -problem(X),
        problem.bounds,
        -torch.from_numpy(problem.ref_point),
        method,
        q=q,
        num_initial=num_initial,
        budget=num_initial + new_points,
        seed=seed,
    )
    return [
        [len(r.X), problem.hypervolume(-r.Y), r.fitting, r.acquisition] for r in rounds
    ]


def plot(traces: dict[str, NDArray], by_count: Axes, by_time: Axes) -> None:
    """Each method's traces are `seeds x rounds x 4`; bands span the seeds."""
    for method, runs in traces.items():
        count = runs[0, :, 0]
        volume = runs[:, :, 1]
        seconds = runs[:, :, 2:].sum(2).mean(0)
        for axes, x in ((by_count, count), (by_time, seconds)):
            colour = COLOURS[method]
            axes.plot(
                x,
                volume.mean(0),
                color=colour,
                label=method,
                marker=".",
                markevery=[-1],
            )
            axes.fill_between(
                x, volume.min(0), volume.max(0), color=colour, alpha=0.15, lw=0
            )
    by_count.set(xlabel="evaluations", ylabel="share of the true hypervolume")
    by_time.set(xlabel="seconds of fitting and acquisition")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", choices=ZDT + DTLZ, default="zdt1")
    parser.add_argument("--objectives", type=int, default=3, help="for DTLZ")
    parser.add_argument("--q", type=int, default=5, help="points per batch")
    parser.add_argument(
        "--new-points", type=int, default=20, help="after 2 (d + 1) Sobol points"
    )
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("compare_qehvi.png"))
    args = parser.parse_args()

    setting = args.problem, args.objectives, args.q, args.new_points
    traces = {
        method: np.array([trace(*setting, method, seed) for seed in range(args.seeds)])
        for method in tqdm(COLOURS, unit="method")
    }
    print("method        hypervolume  min to max      fitting  acquisition")
    for method, runs in traces.items():
        _, volume, fitting, acquisition = runs[:, -1].T
        print(
            f"{method:13} {volume.mean():11.3f}  "
            f"{volume.min():.3f} to {volume.max():.3f} "
            f"{fitting.mean():6.1f} s {acquisition.mean():10.1f} s"
        )
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    by_count, by_time = figure.subplots(1, 2, sharey=True)
    plot(traces, by_count, by_time)
    by_count.legend()
    figure.suptitle(f"{args.problem.upper()}, q = {args.q}")
    figure.savefig(args.output, dpi=110)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    # SciPy's BLAS threads would spin against torch's.
    with threadpool_limits(1, user_api="blas"):
        main()
