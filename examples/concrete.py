"""From a laboratory's published sheet to six new concrete mixes and a recommendation.

`docs/concrete.md` explains it, and `benchmarks/data/README.md` has the sheet's credit.
"""

from pathlib import Path

import pandas as pd

from botorch_ehvi3d import Campaign, Choice, Real

SHEET = Path(__file__).parents[1] / "benchmarks" / "data" / "concrete.csv"
NAMES = {
    "Mix Name": "mix",
    "Material Source": "source",
    "Cement (kg/m3)": "cement",
    "Fly Ash (kg/m3)": "ash",
    "Slag (kg/m3)": "slag",
    "Water (kg/m3)": "water",
    "HRWR (kg/m3)": "plasticiser",
    "Fine Aggregate (kg/m3)": "sand",
    "Coarse Aggregates (kg/m3)": "gravel",
    "Temp (C)": "curing",
    "Slump (in)": "slump",
}


def read_mixes() -> pd.DataFrame:
    """The sheet has a row for each age of a mix, and a campaign one for each mix."""
    sheet = pd.read_csv(SHEET).query("`Mortar or Concrete` == 'Concrete'")
    ages = sheet.pivot(index="Mix Name", columns="Time", values="Strength (Mean)")
    mixes = sheet.groupby("Mix Name", as_index=False).first()[list(NAMES)]
    strengths = ages[[1, 28]].set_axis(["early", "late"], axis=1)
    return mixes.join(strengths, on="Mix Name").rename(columns=NAMES)


def define(mixes: pd.DataFrame) -> Campaign:
    return Campaign(
        inputs={
            "cement": Real(60, 900, step=1),
            "ash": Real(0, 550, step=1),
            "slag": Real(0, 400, step=1),
            "water": Real(120, 340, step=1),
            "plasticiser": Real(0, 5, step=0.01),
            "sand": Real(400, 1000, step=1),
            "gravel": Real(900, 1400, step=1),
            "curing": Real(-20, 22, step=2),
            "source": Choice([0, 1]),
        },
        objectives={"early": "max", "late": "max", "footprint": "min"},
        formulas={
            # Fitted to the sheet's GWP for this source, to within 4 kg of CO2 per m3.
            "footprint": "0.773 * cement + 0.035 * ash + 0.092 * slag + 0.005 * water"
            " + 3.19 * plasticiser + 0.0024 * sand + 0.0001 * gravel",
            "binder": "cement + ash + slag",
            "ratio": "water / binder",
            # In m3, at typical densities.
            "volume": "cement / 3150 + ash / 2400 + slag / 2900 + water / 1000"
            " + plasticiser / 1080 + sand / 2650 + gravel / 2700",
        },
        constraints=["slump >= 4", "0.25 <= ratio <= 0.5", "0.97 <= volume <= 1.01"],
        context={"source": 1},
        output_bounds={"early": (0, None), "late": (0, None), "slump": (0, 12)},
        ref_point={"footprint": 350},
        noisy=True,
        key="mix",
        trials=mixes,
        seed=0,
    )


def main() -> None:
    campaign = define(read_mixes())
    print(campaign.diagnose(), "\n\nSix new mixes, for one curing chamber:")
    batch = campaign.ask(6, shared=["curing"])
    expected = campaign.predict(batch)[["early", "late", "slump", "extrapolated"]]
    print(batch.join(expected).round(2).to_string(index=False))
    print("\nThe best of the tried mixes:")
    print(campaign.recommend().round(2).iloc[0].to_string())
    campaign.plot_front("footprint", "late").savefig("concrete_front.png", dpi=110)
    campaign.plot_effects().savefig("concrete_effects.png", dpi=90)
    print("Saved concrete_front.png and concrete_effects.png")


if __name__ == "__main__":
    main()
