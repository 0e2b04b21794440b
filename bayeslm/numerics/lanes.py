"""A Numba type that holds one number for each of ``WIDTH`` subjects.

Kernels written with it read as scalar code and always compile to SIMD instructions. LLVM's own
loop vectoriser gives up on the forward recursion, and has no vector ``exp`` or ``log`` to call.
Arrays passed to ``load`` and ``store`` are C-contiguous float64 with a last axis of ``WIDTH``.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayeslm.type_names.arrays import Floats

Typed = tuple[Signature, Callable[..., ir.Value]] | None  # what an intrinsic gives Numba

Lanes = Any  # the type below, as annotations see it
WIDTH = 16  # Four AVX2 registers. With eight, the recursions run out of them.
_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
# log 2 in two parts, the first of which a whole number multiplies without rounding.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + size].reshape(shape)


def in_lanes(array: Floats) -> Floats:
    """(n, ...) as (rows, ..., WIDTH), with zeros in the lanes that are left over."""
    n_full, left_over = divmod(len(array), WIDTH)
    lanes = aligned(math.ceil(len(array) / WIDTH), *array.shape[1:], WIDTH)
    by_lane = np.moveaxis(lanes, -1, 1)
    by_lane[:n_full] = array[: n_full * WIDTH].reshape(n_full, WIDTH, *array.shape[1:])
    by_lane[n_full:, :left_over] = array[n_full * WIDTH :]
    return lanes


def out_of_lanes(lanes: Floats, count: int) -> Floats:
    """The inverse of ``in_lanes``, for an array of that length."""
    return np.moveaxis(lanes, -1, 1).reshape(-1, *lanes.shape[1:-1])[:count]


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _REALS)


def _real(value: float) -> ir.Value:
    return ir.Constant(_REALS, [value] * WIDTH)


def _bits(value: int) -> ir.Value:
    return ir.Constant(_BITS, [value] * WIDTH)


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, numba_type: types.Type
) -> ir.Value:
    """The value itself if it is a vector, or else the scalar in every lane."""
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(ir.Constant(_REALS, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    )


def _lowering(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Code generation for ``emit(builder, *vectors)``, with scalar arguments broadcast."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    """Teach Numba an operator on two ``Lanes``, or on one and a number."""
    type_callable(symbol)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
    generate = _lowering(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *operands)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    """A pointer to the lanes of ``array[index]``, which are the first two arguments."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True))
    else:
        given = [(args[1], index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = indices[0]
    for extent, index in zip(shape[1:-1], indices[1:], strict=True):
        row = builder.add(builder.mul(row, extent), index)
    return builder.gep(builder.bitcast(array.data, _REALS.as_pointer()), [row])


@intrinsic
def load(_typing: Context, array: types.Type, index: types.Type) -> Typed:
    """``array[index]``, where the index covers every axis but the last."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_lanes(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_typing: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    """``array[index] = value``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = _as_vector(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if array.layout == "C" else None


@intrinsic
def add_to(_typing: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    """``array[index] += value``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature, args)
        vector = _as_vector(context, builder, args[2], signature.args[2])
        result = builder.fadd(builder.load(address, align=8), vector, flags=["contract"])
        builder.store(result, address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if array.layout == "C" else None


@intrinsic
def spread(_typing: Context, value: types.Type) -> Typed:
    """The same number in every lane."""
    return _lanes(value), _lowering(lambda _, vector: vector)


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """The larger of the two; NaN where ``b`` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_typing: Context, a: types.Type, b: types.Type) -> Typed:
    """The larger of the two in each lane."""
    return _lanes(a, b), _lowering(_larger)


@intrinsic
def where(_typing: Context, flag: types.Type, a: types.Type, b: types.Type) -> Typed:
    """``a`` where ``flag`` is positive, otherwise ``b``."""
    return _lanes(flag, a, b), _lowering(
        lambda builder, f, x, y: builder.select(builder.fcmp_ordered(">", f, _real(0)), x, y)
    )


@intrinsic
def all_between(_typing: Context, value: types.Type, low: types.Type, high: types.Type) -> Typed:
    """Whether every lane lies strictly between the bounds. NaN does not."""

    def emit(builder: ir.IRBuilder, x: ir.Value, below: ir.Value, above: ir.Value) -> ir.Value:
        inside = builder.and_(
            builder.fcmp_ordered(">", x, below), builder.fcmp_ordered("<", x, above)
        )
        mask = ir.IntType(WIDTH)
        return builder.icmp_signed("==", builder.bitcast(inside, mask), mask(-1))

    return types.boolean(value, low, high), _lowering(emit)


@intrinsic
def total(_typing: Context, value: types.Type) -> Typed:
    """The sum over lanes."""

    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        width = WIDTH
        while width > 1:
            width //= 2
            picks = ir.VectorType(ir.IntType(32), width)
            low, high = (
                builder.shuffle_vector(x, x, ir.Constant(picks, list(range(start, start + width))))
                for start in (0, width)
            )
            x = builder.fadd(low, high)
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(value), _lowering(emit)


def _multiply_add(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """By Horner's rule. The constant comes first."""
    result = _real(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = _multiply_add(builder, result, x, _real(coefficient))
    return result


def _emit_exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # x = k ln 2 + r. At these bounds 2^k has the bit pattern of 0 and of infinity.
    x = _larger(builder, _real(-709.0), x)
    x = builder.select(builder.fcmp_ordered("<", _real(710.0), x), _real(710.0), x)
    # Adding this leaves the whole number k + 1023, the exponent of 2^k, in the last bits.
    rounder = _real(1.5 * 2.0**52 + 1023)
    rounded = _multiply_add(builder, x, _real(1 / math.log(2)), rounder)
    k = builder.fsub(rounded, rounder)
    rough_r = _multiply_add(builder, k, _real(-_LN2_HIGH), x)
    r = _multiply_add(builder, k, _real(-_LN2_LOW), rough_r)
    power = builder.bitcast(builder.shl(builder.bitcast(rounded, _BITS), _bits(52)), _REALS)
    return builder.fmul(_polynomial(builder, r, [1 / math.factorial(n) for n in range(13)]), power)


def _emit_log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # x = 2^k m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    raw = builder.bitcast(x, _BITS)
    root_of_half = _bits(0x3FE6A09E667F3BCD)
    k = builder.ashr(builder.sub(raw, root_of_half), _bits(52))
    m = builder.bitcast(builder.sub(raw, builder.shl(k, _bits(52))), _REALS)
    z = builder.fdiv(builder.fsub(m, _real(1)), builder.fadd(m, _real(1)))
    series = _polynomial(builder, builder.fmul(z, z), [2 / (2 * n + 1) for n in range(10)])
    # AVX2 converts vectors of 32-bit integers only.
    exponent = builder.sitofp(builder.trunc(k, ir.VectorType(ir.IntType(32), WIDTH)), _REALS)
    return _multiply_add(builder, exponent, _real(math.log(2)), builder.fmul(z, series))


@intrinsic
def exp(_typing: Context, value: types.Type) -> Typed:
    """Correct to rounding for |x| < 708; 0 below -709 and infinite above 709.5."""
    return _lanes(value), _lowering(_emit_exp)


@intrinsic
def log(_typing: Context, value: types.Type) -> Typed:
    """For positive, finite, normal numbers only."""
    return _lanes(value), _lowering(_emit_log)


def _emit_normal_tail(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    from scipy.special import erfcx

    # The tail times (x + c) is smooth in t = (x - c) / (x + c), which is within 1 for every x >= 0.
    def smooth(t: Floats) -> Floats:
        return erfcx(c * (1 + t) / (1 - t) / math.sqrt(2)) * c / (1 - t)

    c = 4.5
    points = np.polynomial.chebyshev.chebpts1(23)
    series = np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebfit(points, smooth(points), 22)
    )
    inverse = builder.fdiv(_real(1), builder.fadd(x, _real(c)))
    t = _multiply_add(builder, inverse, _real(-2 * c), _real(1))
    return builder.fmul(_polynomial(builder, t, series.tolist()), inverse)


@intrinsic
def scaled_normal_tail(_typing: Context, value: types.Type) -> Typed:
    """P(Z > x) exp(x^2 / 2), for x >= 0."""
    return _lanes(value), _lowering(_emit_normal_tail)
