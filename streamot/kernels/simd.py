"""A vector of float32 for Numba kernels.

Numba's loop vectoriser leaves `exp`, maxima and short loops scalar. Kernels therefore work on
explicit LLVM vectors, which every back end lowers to its own SIMD instructions. Vectors support
`+ - * /`, with a plain number on the right. Arrays are C-contiguous and indexed flat, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

from .jit import inline

Vec: TypeAlias = Any

#: Numba leaves out what NUMBA_ENABLE_AVX=0 switches off.
FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_AVX512 = "+avx512dq" in FEATURES
LANES = 16 if _AVX512 else 8
#: Arrays are padded to this width on every processor, so that saved state moves between them.
PAD = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_VEC = type("VecType", (types.Type,), {"__module__": __name__})(name="streamot_vec")
VecType = type(_VEC)
register_model(VecType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def padded(count: int, multiple: int = PAD) -> int:
    return -(-count // multiple) * multiple


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VEC:
        return value
    first = builder.insert_element(
        _FLOATS(ir.Undefined), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _operation(arity: int, emit: Callable[..., Any], result: Any = _VEC) -> Any:
    """An intrinsic of vectors, or of numbers to be repeated in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind) for value, kind in pairs))

    typers = (
        lambda _, a: (result(a), generate),
        lambda _, a, b: (result(a, b), generate),
        lambda _, a, b, c: (result(a, b, c), generate),
        lambda _, a, b, c, d: (result(a, b, c, d), generate),
    )
    return intrinsic(typers[arity - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, values)

    return emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        width = LANES
        while width > 1:
            width //= 2
            halves = ir.VectorType(ir.IntType(32), width)
            low = builder.shuffle_vector(value, value, halves(list(range(width))))
            high = builder.shuffle_vector(value, value, halves(list(range(width, 2 * width))))
            value = combine(builder, low, high)
        return builder.extract_element(value, ir.IntType(32)(0))

    return emit


def _scale_by_low_bits(builder: Any, value: Any, rounded: Any) -> Any:
    exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), _FLOATS)


def _nearest_exponent(builder: Any, value: Any) -> Any:
    above_root_half = builder.sub(builder.bitcast(value, _INTEGERS), _INTEGERS([0x3F3504F3] * LANES))
    return builder.sitofp(builder.ashr(above_root_half, _INTEGERS([23] * LANES)), _FLOATS)


def _avx512(builder: Any, name: str, first: Any, second: Any) -> Any:
    """An instruction on all lanes, in the current rounding mode."""
    values = [first, second, first, ir.IntType(16)(-1), ir.IntType(32)(4)]
    signature = ir.FunctionType(_FLOATS, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.avx512.mask.{name}.ps.512")
    return builder.call(function, values)


splat = _operation(1, lambda _, a: a)
absolute = _operation(1, _llvm("fabs"))
sqrt = _operation(1, _llvm("sqrt"))
rint = _operation(1, _llvm("rint"))
fma = _operation(3, _llvm("fmuladd"))
#: `maximum` and `minimum` return their second argument where the first is NaN.
maximum = _operation(2, _larger)
minimum = _operation(2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
#: if_below(a, b, yes, no); `no` where a or b is NaN.
if_below = _operation(4, lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("<", a, b), yes, no))
#: A whole number with a bit for each lane in which a > b.
lanes_above = _operation(
    2,
    lambda builder, a, b: builder.zext(
        builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES)), ir.IntType(64)
    ),
    types.int64,
)
total = _operation(1, _fold(ir.IRBuilder.fadd), types.float32)
largest = _operation(1, _fold(_larger), types.float32)
_ldexp = _operation(2, _scale_by_low_bits)
_exponent = _operation(1, _nearest_exponent)
#: a − floor(a), and a·2**floor(b).
_fraction = _operation(1, lambda builder, a: _avx512(builder, "reduce", a, ir.IntType(32)(9)))
_scale = _operation(2, lambda builder, a, b: _avx512(builder, "scalef", a, b))


def _define(symbol: Any, emit: Callable[..., Any]) -> None:
    function = _operation(2, emit)
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: function(a, b)) if a == _VEC else None
    )


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _type_load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (_VEC(array, index), generate) if _is_flat(array) else None


def _type_repeat(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, builder.load(_address(context, builder, signature, values)), types.float32)

    return (_VEC(array, index), generate) if _is_flat(array) else None


def _type_store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (types.void(array, index, _VEC), generate) if _is_flat(array) else None


load: Callable[..., Vec] = intrinsic(_type_load)
#: One element of an array in every lane.
repeat: Callable[..., Vec] = intrinsic(_type_repeat)
store: Callable[..., None] = intrinsic(_type_store)


@inline
def clip(x: Vec, low: Vec, high: Vec) -> Vec:
    return minimum(maximum(x, low), high)


@inline
def _exp2_avx512(x: Vec) -> Vec:
    x = maximum(x, -80.0)
    f = _fraction(x)
    return _scale(fma(fma(fma(fma(f, 0.013555747, 0.05203237), f, 0.24137976), f, 0.69303212), f, 1.0), x)


@inline
def _exp2_portable(x: Vec) -> Vec:
    x = clip(x, -80.0, 126.0)
    rounded = x + 12582912.0  # 1.5 * 2**23 leaves round(x) in the low bits.
    f = x - (rounded - 12582912.0)
    return _ldexp(fma(fma(fma(fma(f, 0.009582853, 0.055906426), f, 0.24024099), f, 0.69312419), f, 1.0), rounded)


#: 2**x to a relative error of 4e-6, and at least 2**126 from there up. Results stop at 2**-80, so
#: that later products stay clear of slow subnormal numbers.
exp2 = _exp2_avx512 if _AVX512 else _exp2_portable


@inline
def log2(x: Vec) -> Vec:
    """For x from 2**-80 to 2**80, to float32's rounding."""
    whole = _exponent(x)
    rest = x * exp2(whole * -1.0)
    z = (rest - 1.0) / (rest + 1.0)
    square = z * z
    return fma(fma(fma(fma(square, 0.41219858, 0.57707802), square, 0.96179669), square, 2.8853901), z, whole)


@inline
def cosine(turns: Vec) -> Vec:
    """cos(2π·turns), to 1e-6."""
    x = absolute(turns - rint(turns)) * -1.0 + 0.25
    square = x * x
    return x * fma(fma(fma(square, -70.993433, 81.340768), square, -41.337142), square, 6.2831640)
