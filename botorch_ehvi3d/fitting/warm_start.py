"""Says when a fit that starts from earlier hyperparameters should try others too."""

import math

# A warm start can stay in a poor optimum, so cold starts are tried as well whenever the
# number of rows passes a power of this.
_GROWTH = 1.1


def is_restart_due(rows_before: int, rows_now: int) -> bool:
    before, now = (int(math.log(max(n, 1), _GROWTH)) for n in (rows_before, rows_now))
    return before != now
