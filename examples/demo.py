"""Three-objective DTLZ2 with LogEHVI, fit_gp and BoTorch's optimize_acqf."""

import argparse
from pathlib import Path

import torch
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from problems import make_problem
from tqdm.auto import trange

from botorch_ehvi3d import LogEHVI, Optimizer, fit_gp, gen_candidates_trust_region


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=110, help="evaluations in all")
    parser.add_argument("--output", type=Path, default=Path("demo.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    problem = make_problem("dtlz2", num_objectives=3, dim=5)
    X = draw_sobol_samples(problem.bounds, 30, 1).squeeze(1)
    Y = problem(X)
    progress = trange(len(X), args.budget, unit="eval")
    model = None
    for _ in progress:
        model = fit_gp(X, Y, problem.bounds, maximize=False, start=model)
        acqf = LogEHVI(model, problem.ref_point, Y=Y, maximize=False)
        x, _ = optimize_acqf(
            acqf, problem.bounds, 1, 10, 256, gen_candidates=gen_candidates_trust_region
        )
        X = torch.cat([X, x])
        Y = torch.cat([Y, problem(x)])
        progress.set_postfix(hypervolume=f"{problem.hypervolume(Y):.1%}")
    share = problem.hypervolume(Y)
    print(f"{len(X)} evaluations reach {share:.1%} of the true hypervolume.")

    # An `Optimizer` draws whatever it is told.
    record = Optimizer(problem.bounds, 3, maximize=False, ref_point=problem.ref_point)
    record.tell(X, Y)
    record.plot().savefig(args.output, dpi=110)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
