"""Draws images/slices.png from Example 2 of Yang et al. (2017)."""

from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from botorch_ehvi3d import decompose

TOP = 6
boxes = decompose([[1, 3, 4], [4, 2, 3], [2, 4, 2], [3, 5, 1]], ref_point=[0, 0, 0])
lower, sides = boxes.lower, boxes.upper.clamp_max(TOP) - boxes.lower
colours = colormaps["tab10"](lower[:, 2].int().numpy())

figure = Figure(figsize=(10, 4.6), layout="constrained")
solid: Any = figure.add_subplot(121, projection="3d")
plan = figure.add_subplot(122, aspect="equal", xlim=(0, TOP), ylim=(0, TOP))
for (x, y, z), (dx, dy, dz), colour in zip(lower, sides, colours, strict=True):
    if z > 0:
        solid.bar3d(x, y, 0, dx, dy, z, color=colour, edgecolor="black", lw=0.4)
        solid.bar3d(
            x, y, z, dx, dy, dz, color=colour, alpha=0.06, edgecolor=colour, lw=0.5
        )
    plan.bar(x, dy, dx, y, align="edge", color=colour, alpha=0.5, edgecolor="black")
    plan.text(x + dx / 2, y + dy / 2, f"$y_3 > {z:g}$", ha="center", va="center")
plan.plot(*boxes.pareto_Y[:, :2].T, "ko")
plan.set(xlabel="$y_1$", ylabel="$y_2$", title="All nine slices from above")
solid.set(xlabel="$y_1$", ylabel="$y_2$", zlabel="$y_3$", xlim=(0, TOP), ylim=(0, TOP))
solid.set_title("Dominated space (solid) and the slices on it")
solid.view_init(28, 35)
figure.savefig(Path(__file__).with_name("images") / "slices.png", dpi=90)
