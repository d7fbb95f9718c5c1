"""Limits on sums over a batch, for a selection that fills one place at a time."""

import numpy as np
import torch
from scipy.optimize import LinearConstraint, milp
from torch import Tensor

_SECONDS_TO_SOLVE = 5.0


class OutOfStockError(ValueError):
    """No batch of the rows that were offered keeps to the limits."""


class Stock:
    """Knows which of `n` rows may come next, and what each would use up.

    It holds a reserve of rows that could fill all places left. A row is allowed only if
    it can stand in for one of those, so that the batch can always be completed.
    """

    def __init__(self, uses: Tensor, room: Tensor, places: int) -> None:
        """`places` rows of the `n x k` `uses` may sum to at most the `k` `room`."""
        self._uses = uses
        self._room = room
        self._least = uses.amin(0)
        self._places = places
        self.reserve = self._find_reserve()

    def log_prices(self) -> Tensor:
        """The log of each row's price, which is infinite if it is not allowed.

        A row that uses k > 1 equal shares of the spare room has the price k^2, and any
        other 1. With just k, the first rows would leave mere traces for the rest. Spare
        is what the thriftiest rows would leave.
        """
        is_allowed = self._may_replace(self._uses).any(1)
        is_allowed[self.reserve] = True
        spare = self._room - self._places * self._least
        excess = self._uses - self._least
        shares = (excess / spare.maximum(excess)).nan_to_num().amax(1)
        prices = (self._places * shares).clamp_min(1.0).square()
        return prices.log().where(is_allowed, torch.inf)

    def take(self, row: int) -> None:
        replaced = row
        if row not in self.reserve:
            may_replace = self._may_replace(self._uses[row, None])[0]
            replaced = int(self._dearest()[may_replace][0])
        self.reserve = self.reserve[self.reserve != replaced]
        self._room = self._room - self._uses[row]
        self._places -= 1

    def _dearest(self) -> Tensor:
        """For each limit, the row of the reserve that uses most."""
        return self.reserve[self._uses[self.reserve].argmax(0)]

    def _may_replace(self, uses: Tensor) -> Tensor:
        """`n x k`: whether each row fits in the place of each of the `_dearest`."""
        others = self._uses[self.reserve].sum(0) - self._uses[self._dearest()]
        return (uses.unsqueeze(1) + others <= self._room).all(2)

    def _find_reserve(self) -> Tensor:
        widths = (self._uses.amax(0) - self._least).clamp_min(np.finfo(float).tiny)
        scaled = (self._uses - self._least) / widths
        rows = scaled.sum(1).argsort(stable=True)[: self._places]
        if not self._fits(rows) and len(self._room) > 1:
            # Limits that pull apart need a mix of rows.
            spare = (self._room - self._places * self._least) / widths
            # No sum of scaled uses passes the number of rows, and the solver needs a
            # finite limit.
            result = milp(
                np.zeros(len(scaled)),
                integrality=1,
                bounds=(0, 1),
                constraints=[
                    LinearConstraint(scaled.T.numpy(), ub=spare.clamp_max(len(rows))),
                    LinearConstraint(np.ones(len(scaled)), len(rows), len(rows)),
                ],
                options={"time_limit": _SECONDS_TO_SOLVE},
            )
            if result.x is not None:
                rows = torch.from_numpy(np.flatnonzero(result.x.round()))
        if not self._fits(rows):
            raise OutOfStockError
        return rows

    def _fits(self, rows: Tensor) -> bool:
        is_within = (self._uses[rows].sum(0) <= self._room).all()
        return len(rows) == self._places and bool(is_within)
