"""A `Campaign` on a published table, from the first batch to the diagnosis.

The table holds the yield and the cost of every combination of conditions for a C-H
arylation, so a look-up stands in for the laboratory. `benchmarks/data/README.md` has
its credit.
"""

import argparse
from pathlib import Path

import pandas as pd

from botorch_ehvi3d import Campaign, Choice

TABLE = Path(__file__).parents[1] / "benchmarks" / "data" / "arylation.csv"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=10, help="of four reactions")
    args = parser.parse_args()

    table = pd.read_csv(TABLE)
    inputs = {
        name: Choice(table[name].unique()) for name in ("base", "ligand", "solvent")
    }
    for name in "concentration", "temperature":
        inputs[name] = Choice(sorted(table[name].unique()), ordered=True)
    campaign = Campaign(inputs, {"yield": "max", "cost": "min"}, seed=0)

    for _ in range(args.batches):
        batch = campaign.ask(4)
        campaign.tell(batch.merge(table))
        print(f"{len(campaign.trials)} reactions: front of {len(campaign.front())}")
    print(f"The next point may add {campaign.expected_gain():.0%} to the hypervolume.")
    front = campaign.front().sort_values("cost")
    print(front[["trial", *table.columns]].to_string(index=False))
    diagnosis = campaign.diagnose()
    print(diagnosis)
    campaign.plot().savefig("arylation.png", dpi=110)
    diagnosis.figure.savefig("arylation_diagnosis.png", dpi=110)
    print("Saved arylation.png and arylation_diagnosis.png")


if __name__ == "__main__":
    main()
