"""Fits one output as the loop does, without a problem around it."""

from botorch_ehvi3d.model.driver import fit_output
from botorch_ehvi3d.model.variant import Domain
from botorch_ehvi3d.problem.cube import Inputs
from tests.helpers import tensor


def unit_domain(X, inputs=None):
    d = X.shape[1]
    return Domain(X, tensor([[0] * d, [1] * d]), inputs or Inputs(d))


def fit_in_unit_cube(X, output, inputs=None):
    return fit_output(unit_domain(X, inputs), output)
