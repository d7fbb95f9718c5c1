"""Teaches Numba the type and the functions of `lanes`, as LLVM's vector operations."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from botorch_ehvi3d.compiling import lanes
from botorch_ehvi3d.compiling.lanes import WIDTH

_REALS, _FLAGS, _BITS = (
    ir.VectorType(entry, WIDTH)
    for entry in (ir.DoubleType(), ir.IntType(1), ir.IntType(64))
)
# Adding this leaves a whole number in the lowest bits of a double.
_ROUNDER = 2.0**52
_BIAS = 1023
_MANTISSA_BITS = 52


class _Lanes(types.Type):
    pass


class _Mask(types.Type):
    pass


class _Table(types.Type):
    pass


LANES = _Lanes("Lanes")
MASK = _Mask("Mask")
TABLE = _Table("Table")
_INDEX = types.UniTuple(types.intp, 2)
_TABLE_FIELDS = [("start", types.CPointer(LANES)), ("row_length", types.intp)]
register_model(_Table)(lambda dmm, kind: models.StructModel(dmm, kind, _TABLE_FIELDS))
register_model(_Lanes)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _REALS))
register_model(_Mask)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _FLAGS))


_patterns: dict[Callable, list[tuple]] = {}


def _declare(function: Callable) -> None:
    patterns = _patterns[function] = []

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, kinds: tuple, _: dict) -> Any:
            for pattern, result in patterns:
                if len(kinds) == len(pattern) and all(map(isinstance, kinds, pattern)):
                    return result(*kinds)
            return None


def _define(
    function: Callable,
    pattern: tuple,
    result: Any,
    emit: Callable[..., Any],
    spreads: bool = False,
) -> None:
    """`emit` gets the builder and the arguments; with `spreads`, numbers as lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        args = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                value = context, kind, context.make_array(kind)(context, builder, value)
            elif isinstance(kind, types.Number):
                wanted = types.float64 if spreads else types.intp
                value = context.cast(builder, value, kind, wanted)
                value = _spread(builder, value) if spreads else value
            elif isinstance(kind, types.BaseTuple) and not spreads:
                value = context.cast(builder, value, kind, _INDEX)
            args.append(value)
        value = emit(builder, *args)
        return context.get_dummy_value() if value is None else value

    if function not in _patterns:
        _declare(function)
    _patterns[function].append((pattern, result))
    lower_builtin(function, *pattern)(lower)


def _elementwise(
    function: Callable, count: int, result: Any, emit: Callable[..., Any]
) -> None:
    """For `count` arguments, of which all but one may be plain numbers."""
    for choice in range(1, 2**count):
        kinds = (_Lanes if choice >> i & 1 else types.Number for i in range(count))
        _define(function, tuple(kinds), result, emit, spreads=True)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_REALS(ir.Undefined), value, cgutils.int32_t(0))
    zeros = ir.VectorType(cgutils.int32_t, WIDTH)(None)
    return builder.shuffle_vector(first, first, zeros)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_REALS, [_REALS] * len(args))
        full_name = f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, full_name)
        return builder.call(function, args)

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    if symbol == "!=":
        return lambda builder, a, b: builder.fcmp_unordered(symbol, a, b)
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choose(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(_compare(symbol)(builder, a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: Any) -> Any:
    """Even and odd terms apart, so that the CPU has two chains to overlap."""
    terms = [_spread(builder, c) for c in cgutils.unpack_tuple(builder, coefficients)]
    square = builder.fmul(x, x)
    fma = _intrinsic("fmuladd")
    halves = []
    for *rest, total in terms[1::2], terms[::2]:
        for term in reversed(rest):
            total = fma(builder, total, square, term)
        halves.append(total)
    return fma(builder, halves[0], x, halves[1])


def _power_of_two(builder: Any, n: Any) -> Any:
    n = _choose(">")(builder, n, _REALS([-float(_BIAS)] * WIDTH))
    bits = builder.bitcast(builder.fadd(n, _REALS([_ROUNDER + _BIAS] * WIDTH)), _BITS)
    return builder.bitcast(builder.shl(bits, _BITS([_MANTISSA_BITS] * WIDTH)), _REALS)


def _exponent_of(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(_intrinsic("fabs")(builder, x), _BITS)
    bits = builder.lshr(bits, _BITS([_MANTISSA_BITS] * WIDTH))
    bits = builder.or_(bits, builder.bitcast(_REALS([_ROUNDER] * WIDTH), _BITS))
    offset = _REALS([_ROUNDER + _BIAS] * WIDTH)
    return builder.fsub(builder.bitcast(bits, _REALS), offset)


def _any_of(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _add_up(builder: Any, values: Any) -> Any:
    terms = [builder.extract_element(values, cgutils.int32_t(i)) for i in range(WIDTH)]
    while len(terms) > 1:
        terms = list(map(builder.fadd, terms[::2], terms[1::2]))
    return terms[0]


def _places(builder: Any, vector: Any, start: Any) -> list[tuple[int, Any]]:
    """Each lane with its entry's address, which is the last one's past the end."""
    context, kind, array = vector
    last = builder.sub(array.nitems, start.type(1))
    places = []
    for lane in range(WIDTH):
        i = builder.add(start, start.type(lane))
        i = builder.select(builder.icmp_signed("<", i, last), i, last)
        address = cgutils.get_item_pointer(context, builder, kind, array, [i])
        places.append((cgutils.int32_t(lane), address))
    return places


def _read(builder: Any, vector: Any, start: Any) -> Any:
    values = _REALS(ir.Undefined)
    for lane, address in _places(builder, vector, start):
        values = builder.insert_element(values, builder.load(address), lane)
    return values


def _write(builder: Any, vector: Any, start: Any, values: Any) -> None:
    # Backwards, so that the last entry ends up with its own lane.
    for lane, address in reversed(_places(builder, vector, start)):
        builder.store(builder.extract_element(values, lane), address)


def _as_table(builder: Any, source: Any) -> Any:
    array = source[2]
    start = builder.bitcast(array.data, _REALS.as_pointer())
    return cgutils.pack_struct(builder, [start, builder.extract_value(array.shape, 1)])


def _cell(builder: Any, table: Any, index: Any) -> Any:
    start, length = cgutils.unpack_tuple(builder, table, 2)
    row, column = cgutils.unpack_tuple(builder, index, 2)
    return builder.gep(start, [builder.add(builder.mul(row, length), column)])


def _get(builder: Any, table: Any, index: Any) -> Any:
    return builder.load(_cell(builder, table, index), align=8)


def _set(builder: Any, table: Any, index: Any, values: Any) -> None:
    builder.store(values, _cell(builder, table, index), align=8)


def _define_all() -> None:
    builder = ir.IRBuilder
    for name, emit in [
        ("add", builder.fadd),
        ("sub", builder.fsub),
        ("mul", builder.fmul),
        ("truediv", builder.fdiv),
    ]:
        _elementwise(getattr(operator, name), 2, LANES, emit)
        _elementwise(getattr(operator, f"i{name}"), 2, LANES, emit)
    symbols = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
    for name, symbol in symbols.items():
        _elementwise(getattr(operator, name), 2, MASK, _compare(symbol))
    functions: list[tuple] = [
        (operator.neg, 1, builder.fneg),
        (abs, 1, _intrinsic("fabs")),
        (lanes.sqrt, 1, _intrinsic("sqrt")),
        (lanes.rint, 1, _intrinsic("rint")),
        (lanes.power_of_two, 1, _power_of_two),
        (lanes.exponent_of, 1, _exponent_of),
        (lanes.larger, 2, _choose(">")),
        (lanes.smaller, 2, _choose("<")),
        (lanes.fma, 3, _intrinsic("fmuladd")),
    ]
    for function, count, emit in functions:
        _elementwise(function, count, LANES, emit)
    for a in _Lanes, types.Number:
        for b in _Lanes, types.Number:
            _define(lanes.select, (_Mask, a, b), LANES, builder.select, spreads=True)
    _define(operator.and_, (_Mask, _Mask), MASK, builder.and_)
    _define(operator.or_, (_Mask, _Mask), MASK, builder.or_)
    _define(operator.invert, (_Mask,), MASK, builder.not_)
    _define(lanes.any_of, (_Mask,), types.boolean, _any_of)
    _define(lanes.add_up, (_Lanes,), types.float64, _add_up)
    _define(lanes.spread, (types.Number,), LANES, lambda _, x: x, spreads=True)
    _define(
        lanes.polynomial, (_Lanes, types.UniTuple), LANES, _polynomial, spreads=True
    )
    _define(lanes.read, (types.Array, types.Integer), LANES, _read)
    _define(lanes.write, (types.Array, types.Integer, _Lanes), types.none, _write)
    _define(lanes.as_table, (types.Array,), TABLE, _as_table)
    _define(operator.getitem, (_Table, types.BaseTuple), LANES, _get)
    _define(operator.setitem, (_Table, types.BaseTuple, _Lanes), types.none, _set)


_define_all()
