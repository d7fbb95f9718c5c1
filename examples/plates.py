"""Three plates of a coupling reaction, chosen among 5,670 settings.

A look-up in a published table stands in for the laboratory. `benchmarks/data/README.md`
has its credit.
"""

import argparse
from pathlib import Path

import moocore
import pandas as pd
from matplotlib.figure import Figure

from botorch_ehvi3d import Campaign, Choice

TABLE = Path(__file__).parents[1] / "benchmarks" / "data" / "coupling_plates.csv"
OBJECTIVES = ["yield", "turnover"]
NUM_PLATES = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wells", type=int, default=24, help="on each plate")
    args = parser.parse_args()

    table = pd.read_csv(TABLE)
    inputs = {"ligand": Choice(table.ligand.unique())}
    for name in "res_time", "temperature", "catalyst_loading":
        inputs[name] = Choice(sorted(table[name].unique()), ordered=True)
    campaign = Campaign(inputs, dict.fromkeys(OBJECTIVES, "max"), seed=0)

    # Each plate may use two thirds of the catalyst that its dearest wells would.
    stock = f"catalyst_loading <= {1.6 * args.wells}"
    plates = []
    for _ in range(NUM_PLATES):
        plate = campaign.ask(args.wells, candidates=table[list(inputs)], totals=[stock])
        plates.append(plate.merge(table))
        campaign.tell(plates[-1])

    print(campaign.front()[table.columns].sort_values("yield").to_string(index=False))
    draw(table, plates).savefig("plates.png", dpi=110)
    print("Saved plates.png")


def draw(table: pd.DataFrame, plates: list[pd.DataFrame]) -> Figure:
    """Each plate's results among all the table's, and the hypervolume so far."""
    everything = table[OBJECTIVES].to_numpy()
    is_best = moocore.is_nondominated(everything, maximise=True)
    best = table[is_best].sort_values("yield")[OBJECTIVES].to_numpy()
    whole = moocore.hypervolume(best, [0, 0], maximise=True)

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(plates), sharey=True)
    for count, (panel, plate) in enumerate(zip(panels, plates, strict=True), 1):
        so_far = pd.concat(plates[:count])[OBJECTIVES].to_numpy()
        share = moocore.hypervolume(so_far, [0, 0], maximise=True) / whole
        panel.plot(*everything.T, ".", ms=2, color="lightgray", label="all settings")
        panel.plot(*best.T, color="black", lw=1, label="true front")
        panel.plot(
            *plate[OBJECTIVES].T.values, "o", ms=5, color="C3", label="this plate"
        )
        panel.set(
            xlabel="yield", title=f"Plate {count}: {share:.0%} of the hypervolume"
        )
    panels[0].set_ylabel("turnover")
    panels[0].legend(loc="upper left", fontsize="small")
    return figure


if __name__ == "__main__":
    main()
