"""Pictures that the examples share."""

from pathlib import Path

from matplotlib.figure import Figure
from moocore import filter_dominated
from problems import Problem
from torch import Tensor


def plot_run(
    problem: Problem, Y: Tensor, curve: dict[int, float], label: str, path: Path
) -> None:
    """The found front over the true one, beside `curve` by number of evaluations."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    m = min(problem.num_objectives, 3)
    left = figure.add_subplot(121, projection="3d" if m == 3 else None)
    found = filter_dominated(Y.numpy())
    left.plot(
        *problem.front[::3, :m].T, ".", ms=1.5, color="silver", label="true front"
    )
    left.plot(*found[:, :m].T, "o", ms=4, color="tab:red", label="found")
    left.set(
        title=problem.name.upper(),
        **{f"{axis}label": f"objective {i + 1}" for i, axis in enumerate("xyz"[:m])},
    )
    if m == 3:
        left.view_init(25, 40)  # type: ignore[attr-defined]
    left.legend()
    right = figure.add_subplot(122, xlabel="evaluations", ylabel=label)
    right.plot(list(curve), list(curve.values()), color="tab:red")
    right.set_yscale("log" if label == "IGD+" else "linear")
    right.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
