"""A small campaign that the tests share."""

from botorch_ehvi3d import Campaign, Choice, Integer, Real

INPUTS = {
    "resin": Real(0.2, 0.9),
    "heat": Real(0, 1, step=0.1),
    "coats": Integer(1, 4),
    "catalyst": Choice(["tin", "Zinc oxide", "None"]),
}
OBJECTIVES = {"hardness": "max", "cost": "min"}


def fresh(**options):
    return Campaign(**{"inputs": INPUTS, "objectives": OBJECTIVES, "seed": 0} | options)


def measure(x):
    return {
        "hardness": 50 * x["resin"]
        - 9 * (x["heat"] - 0.6) ** 2
        + 4 * (x["catalyst"] == "tin"),
        "cost": 3 * x["resin"] ** 2 + 0.1 * x["coats"],
        "odour": x["resin"] + x["heat"],
    }


def measured(batch):
    return batch.assign(**measure(batch))


def started(count=10, **options):
    campaign = fresh(**options)
    campaign.tell(measured(campaign.ask(count)))
    return campaign


def unstamped(campaign):
    """Its trials, without the column that tells how they came about."""
    return campaign.trials.drop(columns="stamp")
