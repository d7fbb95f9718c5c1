"""A light plate that keeps a chip cool, designed on a coarse mesh and a fine one.

The aluminium plate is 100 mm square, with a round boss and a rib on it. A chip near one
edge gives off 10 W, which spreads through the plate and leaves to the air.
"""

import argparse
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from botorch_ehvi3d import Campaign, Fidelity, Real

CELLS = {"coarse": 12, "fine": 72}
SIDE = 0.1  # m
CONDUCTIVITY = 200.0  # W / (m K)
TO_AIR = 50.0  # W / (m^2 K)
DENSITY = 2.7e6  # g / m^3
POWER = 10.0  # W


def solve(design: dict[str, Any]) -> dict[str, float]:
    """Steady conduction by finite volumes. The design's lengths are in mm."""
    n = CELLS[design["mesh"]]
    area = (SIDE / n) ** 2
    centres = (np.arange(n) + 0.5) * 100 / n
    x, y = (axis.ravel() for axis in np.meshgrid(centres, centres, indexing="ij"))
    boss = np.exp(
        -((x - design["boss_x"]) ** 2 + (y - 50) ** 2) / design["boss_r"] ** 2
    )
    rib = np.exp(-(((y - 50) / 8) ** 2)) * (1 - x / 100)
    thickness = (design["plate"] + design["boss"] * boss + design["rib"] * rib) / 1000
    chip = np.exp(-((x - 25) ** 2 + (y - 50) ** 2) / 6**2)

    # A row for each face between two cells, which conducts as their mean thickness.
    step = sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n)
    line = sparse.eye(n)
    faces = sparse.vstack([sparse.kron(step, line), sparse.kron(line, step)])
    conductance = CONDUCTIVITY * abs(faces) @ thickness / 2
    system = faces.T @ sparse.diags(conductance) @ faces
    system += TO_AIR * area * sparse.eye(n * n)
    rise = spsolve(system.tocsc(), POWER * chip / chip.sum())
    return {"peak_rise": rise.max(), "grams": DENSITY * area * thickness.sum()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=float, default=20, help="in fine runs")
    args = parser.parse_args()

    inputs: dict[str, Real | Fidelity] = {
        "plate": Real(0.3, 2),
        "boss": Real(0, 5),
        "boss_r": Real(5, 40),
        "boss_x": Real(10, 60),
        "rib": Real(0, 4),
        "mesh": Fidelity({"coarse": 0.05, "fine": 1}),
    }
    campaign = Campaign(inputs, {"peak_rise": "min", "grams": "min"}, seed=0)
    campaign.run(solve, args.budget, q=4)

    print(campaign.trials.mesh.value_counts().to_string(), "\nspent", campaign.spent)
    print(campaign.diagnose().table[["results", "r2", "agreement_coarse"]].round(3))
    front = campaign.front()[[*inputs, "peak_rise", "grams"]].sort_values("grams")
    print(front.round(2).to_string(index=False))
    campaign.plot().savefig("heat_spreader.png", dpi=90)
    print("Saved heat_spreader.png")


if __name__ == "__main__":
    main()
