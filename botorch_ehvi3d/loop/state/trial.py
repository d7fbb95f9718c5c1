"""One point that was asked for or told, and what came of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Trial:
    """A point with its outputs, or the reason for its failure, or neither yet.

    Attributes:
        y: `None` stands for an output that was not measured.
        is_suspect: Whether it was one of several in flight when a worker died.
        y_var: The known variances of the noise in `y`, with `None` for an unknown one.
        forecast: The mean and the deviation of each output, noise included, that the
            model expected when it proposed the point. A deviation of 0 is no forecast.
        number: What a campaign's tables call it.
        notes: By column, the user's identifier, and values that the problem has
            dropped.
        held: The finite values and their variances, if an infinite one made it fail.
        is_listed: Whether it was told without results, and has never been asked for.
    """

    x: list[float]
    y: list[float | None] | None = None
    error: str | None = None
    is_suspect: bool = False
    y_var: list[float | None] = field(default_factory=list)
    forecast: list[list[float]] = field(default_factory=list)
    number: int | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    held: list[list[float | None]] = field(default_factory=list)
    is_listed: bool = False

    @property
    def status(self) -> str:
        if self.y is None:
            return "pending" if self.error is None else "failed"
        return "partial" if None in self.y else "completed"

    @property
    def is_pending(self) -> bool:
        return self.y is None and self.error is None

    def finish(
        self,
        outputs: list[float],
        partial: bool = False,
        variances: Sequence[float] = (),
    ) -> None:
        y = [None if partial and math.isnan(value) else value for value in outputs]
        measured = [value for value in y if value is not None]
        if measured and all(map(math.isfinite, measured)):
            self.y = y
            if not all(map(math.isnan, variances)):
                self.y_var = finite_or_none(variances)
        else:
            self.error = f"The outputs were not all finite: {outputs}"

    def become(self, other: "Trial") -> None:
        """In place, as an evaluation in flight may hold this object."""
        vars(self).update(vars(other))

    def drop_forecast(self, outputs: Sequence[int]) -> None:
        if self.forecast:
            mean, std = self.forecast
            std = [0.0 if j in outputs else x for j, x in enumerate(std)]
            self.forecast = [mean, std] if any(std) else []


def finite_or_none(values: Sequence[float]) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in values]
