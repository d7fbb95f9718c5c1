"""The classical EHVI schemes, as cross-checks and baselines.

They share no decomposition or integration code with `functional.ehvi`. Each takes
`mean` and `std` (`... x m`), the observed `Y` (`n x m`) and `ref_point` (`m`), all
maximised, and returns `...` values without gradients. They lose relative accuracy far
behind the front. Sizes that would take hours or gigabytes raise `ValueError`.

Example:
    >>> delta_hso([2, 2], [0, 0], Y=[[1, 2], [2, 1]], ref_point=[0, 0]).item()
    1.0
"""

from botorch_ehvi3d.reference.cells import center_of_mass, grid_2d, slice_update
from botorch_ehvi3d.reference.hso import delta_hso
from botorch_ehvi3d.reference.sampling import monte_carlo

__all__ = ["center_of_mass", "delta_hso", "grid_2d", "monte_carlo", "slice_update"]
