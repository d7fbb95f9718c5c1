"""The compiled lanes against their definitions in NumPy, and against high precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from botorch_ehvi3d.compiling import elementary, lanes
from botorch_ehvi3d.compiling.kernels import kernel
from botorch_ehvi3d.compiling.lanes import WIDTH, read, room_for, write
from tests.oracle import mp


@kernel
def every_operation(x, y, room, out):
    table = lanes.as_table(room)
    for i in range(0, len(x), WIDTH):
        a, table[1, 2] = read(x, i), read(y, i)
        b = table[1, 2]
        results = (
            (a + b) * (1 - a) / (abs(b) + 2),
            lanes.select((a < b) & ~(a >= 0.5) | (a == b), -a, 3.0),
            lanes.select((a != b) & (a <= 1) & (b > -1), 1, b),
            lanes.larger(a, b) - lanes.smaller(0.25, b),
            lanes.sqrt(abs(a)) + lanes.rint(b),
            lanes.power_of_two(lanes.smaller(1023, lanes.rint(512 * a))),
            lanes.exponent_of(abs(b)),
            lanes.fma(a, 2.0, lanes.polynomial(b, (1.0, 2.0, 3.0, 4.0))),
            lanes.spread(lanes.add_up(a) + lanes.any_of(a > 2)),
        )
        for row in range(len(results)):
            write(out[row], i, results[row])


@pytest.mark.parametrize("count", [1, WIDTH, 5 * WIDTH + 3])
def test_each_operation_does_what_its_numpy_form_says(count):
    x, y = np.random.default_rng(count).integers(-12, 12, (2, count)) / 4
    ours, truth = np.empty((2, 9, count))
    every_operation(x, y, room_for(2, 3), ours)
    every_operation.__wrapped__(x, y, room_for(2, 3), truth)
    assert_array_equal(ours, truth)


@kernel
def every_function(x, out):
    for i in range(0, x.shape[1], WIDTH):
        write(out[0], i, elementary.exp2(read(x[0], i)))
        write(out[1], i, elementary.log(read(x[1], i)))
        write(out[2], i, elementary.small_expm1(read(x[2], i)))
        write(out[3], i, elementary.mills(read(x[3], i))[0])
        write(out[4], i, elementary.mills(read(x[3], i))[1])


def test_the_elementary_functions_keep_fourteen_digits():
    rng = np.random.default_rng(0)
    unit, signs = rng.random(300), rng.choice([-1, 1], 300)
    wide = np.append(12 * unit[:200], 10 ** (25 * unit[200:]))
    x = signs * np.stack([1000 * unit**4, 300 * unit**9, unit**3 / 3, wide])
    x[1] = 10 ** x[1]

    def ratio(u):
        return mp.ncdf(-abs(u)) / mp.npdf(u)

    functions = [lambda v: 2**v, mp.log, mp.expm1, lambda u: mp.sign(u) * ratio(u)]
    functions.append(lambda u: 1 - abs(u) * ratio(u))
    out = np.empty((5, 300))
    every_function(x, out)
    for values, function, points in zip(out, functions, [*x, x[3]], strict=True):
        assert_allclose(
            values, [float(function(mp.mpf(v))) for v in points], rtol=5e-15
        )
