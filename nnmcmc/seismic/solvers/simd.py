"""Explicit vectors of float32 or float64 for numba kernels.

LLVM will not vectorise a loop that reads and writes dozens of places in one array, since it cannot rule out
overlap. These operations say what is meant. LLVM maps them to whatever registers the processor has.
"""

import operator
from collections.abc import Iterable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

# numba's cache is keyed by these same features, so a kernel never meets arrays laid out for another width.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
DOUBLE_LANES = LANES // 2
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_DOUBLE_VECTOR = ir.VectorType(ir.DoubleType(), DOUBLE_LANES)
_FUSE = ("contract",)  # Lets a product and a sum become one instruction.
binding.initialize_native_asmparser()


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


_vector = _Vector(f"float32x{LANES}")
_double_vector = _Vector(f"float64x{DOUBLE_LANES}")


def _vector_of(array: Any) -> _Vector:
    return _double_vector if array.dtype == types.float64 else _vector


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLE_VECTOR if kind == _double_vector else _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector = context.get_value_type(_vector_of(signature.args[0]))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _lanes(indices: Iterable[int]) -> Any:
    return ir.VectorType(ir.IntType(32), LANES)(list(indices))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _lanes([0] * LANES))


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Load a vector of a contiguous array, from a flat offset. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _vector_of(array)(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store a vector, as the reverse of ``load``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector_of(array)), build


@intrinsic
def stream(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store a vector past the caches, for memory that is not read soon. It must start on a multiple of its size."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = builder.store(arguments[2], _address(context, builder, signature, arguments), align=4 * LANES)
        stored.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector_of(array)), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring a value into the cache. An offset outside the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # To read, into the L2 cache, as data.
        return context.get_dummy_value()

    return types.none(array, types.intp), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Put one number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, arguments[0])

    return _vector(types.float32), build


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Return a vector of zeros, of an array's dtype."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _vector_of(array)(array), build


@intrinsic
def spread(typing: Any, array: Any, offset: Any) -> Any:
    """Return a float32 array's value at a flat offset, in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return _splat(builder, builder.load(builder.bitcast(address, ir.FloatType().as_pointer())))

    return _vector(array, types.intp), build


@intrinsic
def opaque(typing: Any, value: Any) -> Any:
    """Return the same integer, with its origin hidden from the optimiser.

    LLVM would otherwise keep every address that follows from a loop's counter in a counter of its own, and
    spend as long updating those as on the arithmetic.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", arguments, side_effect=False)

    return types.intp(types.intp), build


@intrinsic
def window(typing: Any, left: Any, right: Any) -> Any:
    """Return a tuple of the ``LANES + 1`` vectors that lie in two adjacent ones, from ``left`` itself to ``right``.

    Only those that are used are computed. A shuffle is cheaper than a load from an address out of line.
    """
    kind = types.UniTuple(_vector, LANES + 1)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = [builder.shuffle_vector(*arguments, _lanes(range(at, at + LANES))) for at in range(LANES + 1)]
        if LANES == 8 and "+avx2" in _FEATURES:  # LLVM takes two instructions for what this does in one.
            for at in (1, 2, 3, 5, 6, 7):
                halves = [shifted[at // 4 * 4 + 4], shifted[at // 4 * 4]]
                text = f"vpalignr $${4 * (at % 4)}, $2, $1, $0"
                shifted[at] = builder.asm(ir.FunctionType(_VECTOR, [_VECTOR] * 2), text, "=x,x,x", halves, False)
        if LANES == 16:  # LLVM's choice takes a register for each shift, and overwrites one of the two.
            for at in range(1, LANES):
                text = f"valignd $${at}, $1, $2, $0"
                shifted[at] = builder.asm(ir.FunctionType(_VECTOR, [_VECTOR] * 2), text, "=v,v,v", arguments, False)
        return context.make_tuple(builder, kind, shifted)

    return kind(_vector, _vector), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FUSE)

        return left(left, left), build

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right and isinstance(left, _Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` in the lanes where ``left < right``, and ``otherwise`` in the rest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return left(left, left, left, left), build


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    """Say whether ``left < right`` in any lane of two float32 vectors."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(_vector, _vector), build


@intrinsic
def any_nonzero(typing: Any, value: Any) -> Any:
    """Say whether any lane of a float32 vector is other than zero. NaN is."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", arguments[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(_vector), build


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """Return the square roots of a float32 vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), arguments)

    return _vector(_vector), build


@intrinsic
def gather(typing: Any, array: Any, starts: Any, offset: Any) -> Any:
    """Load a float64 vector whose lanes lie at one offset from each of a tuple of ``starts``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = _DOUBLE_VECTOR(None)
        for lane, start in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            value = builder.load(builder.gep(data, [builder.add(start, arguments[2])]))
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return _double_vector(array, starts, types.intp), build


@intrinsic
def by_lane(typing: Any, array: Any, offset: Any) -> Any:
    """Load ``DOUBLE_LANES`` pairs of float64 vectors, and return a float32 vector of each lane's pairs."""
    kind = types.UniTuple(_vector, DOUBLE_LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments)
        loaded = [builder.load(builder.gep(first, [ir.IntType(32)(at)]), align=4) for at in range(LANES)]
        halves = [builder.fptrunc(vector, ir.VectorType(ir.FloatType(), DOUBLE_LANES)) for vector in loaded]
        zipped = _lanes(at // 2 + at % 2 * DOUBLE_LANES for at in range(LANES))
        rows = [builder.shuffle_vector(*halves[at : at + 2], zipped) for at in range(0, LANES, 2)]
        for _ in range(DOUBLE_LANES.bit_length() - 1):  # Each round parts the even pairs from the odd ones.
            masks = [_lanes(at // 2 * 4 + at % 2 + odd for at in range(LANES)) for odd in (0, 2)]
            rows = [builder.shuffle_vector(*rows[at : at + 2], by) for by in masks for at in range(0, len(rows), 2)]
        return context.make_tuple(builder, kind, rows)

    return kind(array, types.intp), build


@intrinsic
def summed(typing: Any, value: Any) -> Any:
    """Return the sum of a float32 vector's lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for bit in reversed(range(LANES.bit_length() - 1)):
            swapped = builder.shuffle_vector(total, total, _lanes(at ^ 1 << bit for at in range(LANES)))
            total = builder.fadd(total, swapped)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(_vector), build
