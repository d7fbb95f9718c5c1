"""What the acquisition functions need to know of a posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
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


class CpuSolver(NamedTuple):
    """Takes points and gives moments on the CPU, for a solver on another `device`."""

    inner: Solver
    device: torch.device

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._wrap(self.inner.marginals)(X)

    def means(self, X: Tensor) -> Tensor:
        return self.inner.means(X.to(self.device)).cpu()

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._wrap(self.inner.joint)(X)

    def against(self, anchors: Tensor) -> CrossMoments:
        return self._wrap(self.inner.against(anchors.to(self.device)))

    def _wrap(self, moments: CrossMoments) -> Callable[[Tensor], Any]:
        return lambda X: tuple(x.cpu() for x in moments(X.to(self.device)))
