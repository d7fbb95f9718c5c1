"""Sizes past which a job would exhaust memory or patience. See `docs/loop.md`."""

MAX_OBSERVATIONS = 25_000
MAX_INPUTS = 4_000
MAX_BATCH_SIZE = 30_000


def check_model_size(num_observations: int, num_inputs: int, name: str) -> None:
    """Refuse to fit a model to the data that `name` holds, if they are too large."""
    if num_observations > MAX_OBSERVATIONS:
        raise ValueError(
            f"{name} holds {num_observations:,} observations, past the limit of "
            f"{MAX_OBSERVATIONS:,} for a model. Keep the best rows and a sample of the "
            "rest, or use `hype.optimize` on a function this cheap."
        )
    if num_inputs > MAX_INPUTS:
        raise ValueError(
            f"{name} has {num_inputs:,} inputs, past the limit of {MAX_INPUTS:,} for a "
            "model. Fix some, or project them onto fewer."
        )
