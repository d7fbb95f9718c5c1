"""What the acquisition functions need to know of a posterior."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

# Maps `... x q x d` points to what `Solver.joint` gives, and to the covariance of each
# output with its own values at `p` fixed points (`... x o x q x p`).
CrossMoments = Callable[[Tensor], tuple[Tensor, ...]]


class Solver(Protocol):
    """Posterior moments of `o` outputs, taken one output at a time.

    Batched and ensemble models add their dimensions to `...` in the results.
    """

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, `... x q x o`, at `... x q x d` points."""

    def means(self, X: Tensor) -> Tensor:
        """The means of `marginals`, which some solvers find faster alone."""

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (`... x o x q`) and covariance (`... x o x q x q`) at those points."""

    def against(self, anchors: Tensor) -> CrossMoments:
        """Prepare for covariances with the `p x d` points `anchors`."""
