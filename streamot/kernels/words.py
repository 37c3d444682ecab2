"""A vector of 32 integers of 16 bits for Numba kernels, which sums products of bytes.

x86 multiplies 32 or 64 pairs of bytes in one instruction. Elsewhere LLVM makes what it can of plain arithmetic,
with the same results. Sums wrap around, so they are exact whenever the final one fits.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .simd import FEATURES

Words: TypeAlias = Any
WORDS = 32

_I8, _I16, _I32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_VECTOR = ir.VectorType(_I16, WORDS)
_WORDS = type("WordsType", (types.Type,), {"__module__": __name__})(name="streamot_words")
WordsType = type(_WORDS)
register_model(WordsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, place: int, kind: Any) -> Any:
    """A pointer to a value of type `kind`. The array is argument number `place`, and the index is the next argument."""
    data = context.make_array(signature.args[place])(context, builder, values[place]).data
    index = context.cast(builder, values[place + 1], signature.args[place + 1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _lanes(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _pair_sums(builder: Any, unsigned: Any, signed: Any) -> Any:
    """For each pair of bytes, the sum of its two products, which must fit in a word."""

    def instruction(name: str, a: Any, b: Any) -> Any:
        kind = ir.FunctionType(ir.VectorType(_I16, a.type.count // 2), [a.type, b.type])
        return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), [a, b])

    if "+avx512bw" in FEATURES:
        return instruction("llvm.x86.avx512.pmaddubs.w.512", unsigned, signed)
    if "+avx2" in FEATURES:
        halves = [
            [_lanes(builder, each, each, half) for each in (unsigned, signed)] for half in (range(32), range(32, 64))
        ]
        low, high = (instruction("llvm.x86.avx2.pmadd.ub.sw", *half) for half in halves)
        return _lanes(builder, low, high, range(WORDS))
    wide = ir.VectorType(_I16, 2 * WORDS)
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    return builder.add(*(_lanes(builder, products, products, range(first, 2 * WORDS, 2)) for first in (0, 1)))


def _type_load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, 0, _VECTOR), align=2)

    return _WORDS(array, index), generate


def _type_add_products(_: Any, sums: Any, rows: Any, row_index: Any, panels: Any, panel_index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Repeating four bytes takes only a load, where repeating two would take a shuffle too.
        quad = builder.load(_pointer(context, builder, signature, values, 1, _I32), align=4)
        single = builder.insert_element(ir.VectorType(_I32, 1)(ir.Undefined), quad, _I32(0))
        kind = ir.VectorType(_I8, 2 * WORDS)
        unsigned = builder.bitcast(_lanes(builder, single, single, [0] * (WORDS // 2)), kind)
        signed = builder.load(_pointer(context, builder, signature, values, 3, kind), align=1)
        return builder.add(values[0], _pair_sums(builder, unsigned, signed))

    return _WORDS(sums, rows, row_index, panels, panel_index), generate


def _type_store(_: Any, array: Any, index: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), WORDS)
        builder.store(builder.sitofp(values[2], kind), _pointer(context, builder, signature, values, 0, kind), align=4)

    return types.void(array, index, words), generate


#: From an array of int16.
load_words: Callable[..., Words] = intrinsic(_type_load)
#: add_products(sums, rows, i, panels, j): `rows[i]` is a uint32 that holds one pair of unsigned bytes twice, and
#: `panels[j:]` holds a pair of signed bytes for each word.
add_products: Callable[..., Words] = intrinsic(_type_add_products)
#: Write the words to an array of float32.
store_words: Callable[..., None] = intrinsic(_type_store)
