"""Solve a test problem with Optimizer; the defaults are the AEHVIEGO paper's."""

import argparse
from pathlib import Path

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
    m = problem.num_objectives
    d = problem.bounds.shape[1]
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
    print(f"IGD+ after {len(Y)} evaluations: {problem.igd_plus(Y):.3e}")
    optimizer.plot().savefig(path := args.output or f"{args.problem}.png", dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
