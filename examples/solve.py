"""Solve a test problem with Optimizer; the defaults are the AEHVIEGO paper's."""

import argparse
from pathlib import Path

from plots import plot_run
from problems import NAMES, make_problem

from botorch_ehvi3d import Optimizer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=NAMES)
    parser.add_argument(
        "--objectives", type=int, choices=[2, 3], default=3, help="for DTLZ"
    )
    parser.add_argument("--budget", type=int, help="by default 100 per objective")
    parser.add_argument("--initial", type=int, help="by default 11 d - 1")
    parser.add_argument("--q", type=int, default=5, help="points per batch")
    parser.add_argument(
        "--strategy", choices=["aehvi", "ehvi", "auto"], default="aehvi"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--checkpoint", type=Path, help="a file to save to and resume from"
    )
    parser.add_argument("--output", type=Path, help="by default <problem>.png")
    args = parser.parse_args()

    problem = make_problem(args.problem, args.objectives)
    m, d = problem.num_objectives, problem.bounds.shape[1]
    optimizer = Optimizer(
        problem.bounds,
        m,
        strategy=args.strategy,
        maximize=False,
        seed=args.seed,
        num_initial=args.initial or 11 * d - 1,
    )
    Y = optimizer.run(
        problem, args.budget or 100 * m, args.q, checkpoint=args.checkpoint
    ).Y
    counts = range(len(Y), 0, -args.q)
    curve = {n: problem.igd_plus(Y[:n]) for n in reversed(counts)}
    print(f"IGD+ after {len(Y)} evaluations: {curve[len(Y)]:.3e}")
    plot_run(problem, Y, curve, "IGD+", args.output or Path(f"{args.problem}.png"))


if __name__ == "__main__":
    main()
