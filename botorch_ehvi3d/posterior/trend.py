"""A prior mean with given slopes."""

from gpytorch.means import Mean
from torch import Tensor


class Trend(Mean):
    """`constant + x @ slopes`. `LinearMean` would draw from the global generator."""

    constant: Tensor
    slopes: Tensor

    def __init__(self, constant: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.register_buffer("constant", constant)
        self.register_buffer("slopes", slopes)

    def forward(self, x: Tensor) -> Tensor:
        return self.constant + x @ self.slopes
