"""Vector arithmetic for the compiled loop, in LLVM's vector types, which fit any processor.

Numba's own vectoriser leaves a loop as short as a small system's state scalar, and keeps its sums in memory. Nothing
here checks bounds: a row must be padded to whole vectors.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from sampler_adapters.simulator.step_tables import LANES, STRIP

_FLAGS = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
# 2^r from -1/2 to 1/2, by falling power.
_POWER_OF_TWO = Chebyshev.interpolate(np.exp2, 5, (-0.5, 0.5)).convert(kind=Polynomial).coef[::-1].tolist()


class _VectorType(types.Type):
    """`LANES` doubles, or singles. They add, subtract and multiply lane by lane."""


_VECTOR, _SINGLE_VECTOR = _VectorType("Vector"), _VectorType("SingleVector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _VECTOR else _SINGLES)  # type: ignore[no-untyped-call]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(
        lambda _: lambda left, right: left if left == right and isinstance(left, _VectorType) else None
    )
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=_FLAGS)
    )


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's own type hints keep the definition's first argument, which a caller does not give."""
    return cast(Callable[..., Any], intrinsic(definition))


def _spread(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, count)(None))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Sequence[Any]) -> Any:
    """The address of array[index], for an array in C order. It compiles sooner than Numba's general form."""
    assert kind.layout == "C"
    model, (offset, *others) = context.data_model_manager[kind], index
    for axis, place in enumerate(others, 1):
        offset = builder.add(
            builder.mul(offset, builder.extract_value(model.get(builder, array, "shape"), axis)), place
        )
    return builder.gep(model.get(builder, array, "data"), [offset])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of the vector at array[index], where the array and the index are the first two arguments."""
    kind, index_kind = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    index = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
    pointer = _pointer(context, builder, kind, values[0], index)
    return builder.bitcast(pointer, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries of a row from array[index] on, in double precision. `index` is a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries = builder.load(_address(context, builder, signature, values), align=4)
        return entries if array.dtype == types.float64 else builder.fpext(entries, _DOUBLES)

    return _VECTOR(array, index), generate


@_intrinsic
def load_singles(_: Any, array: Any, index: Any) -> Any:
    """`load` for a row of singles, which stay singles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _SINGLE_VECTOR(array, index), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        is_narrowed = vector == _VECTOR and array.dtype != types.float64
        entries = builder.fptrunc(values[2], _SINGLES) if is_narrowed else values[2]
        builder.store(entries, _address(context, builder, signature, values), align=4)

    return types.void(array, index, vector), generate


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _VECTOR(types.float64), lambda _, builder, __, values: _spread(builder, values[0], LANES)


@_intrinsic
def spread_single(_: Any, value: Any) -> Any:
    """One number in every lane, in single precision."""
    return _SINGLE_VECTOR(types.float32), lambda _, builder, __, values: _spread(builder, values[0], LANES)


@_intrinsic
def parity(_: Any, bits: Any) -> Any:
    """1 if an odd number of bits are set, and otherwise 0."""
    return types.int64(types.int64), lambda _, builder, __, bits: builder.and_(builder.ctpop(bits[0]), bits[0].type(1))


@_intrinsic
def exchanged(_: Any, vector: Any, mask: Any) -> Any:
    """Lane j takes the value of lane j XOR mask."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        lanes, bits = values
        for bit in (1 << place for place in range(LANES.bit_length() - 1)):
            moved = builder.shuffle_vector(lanes, lanes, ir.VectorType(_INDEX, LANES)([j ^ bit for j in range(LANES)]))
            is_set = builder.icmp_unsigned("!=", builder.and_(bits, bits.type(bit)), bits.type(0))
            lanes = builder.select(is_set, moved, lanes)
        return lanes

    return vector(vector, types.int64), generate


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (sums,), count = values, LANES
        while count := count // 2:
            halves = (ir.VectorType(_INDEX, count)(list(range(start, start + count))) for start in (0, count))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, _INDEX(0))

    return (types.float64 if vector == _VECTOR else types.float32)(vector), generate


@_intrinsic
def sum_strips(_: Any, strips: Any, rows: Any, start: Any, end: Any, factors: Any, image: Any, place: Any) -> Any:
    """image[part, place:] = Σ_n factors[part, rows[n]] strips[n], for n from `start` to `end`, in single precision.

    It takes whole arrays, since slices are slow to compile.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def entry(argument: int, *index: Any) -> Any:
            return _pointer(context, builder, signature.args[argument], values[argument], index)

        vector, whole = ir.VectorType(ir.FloatType(), STRIP), cgutils.intp_t
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]
        with cgutils.for_range(builder, values[3], start=values[2]) as loop:
            row = builder.sext(builder.load(entry(1, loop.index)), whole)
            first_strip = builder.bitcast(entry(0, whole(0), whole(0)), vector.as_pointer())
            strip = builder.load(builder.gep(first_strip, [loop.index]), align=4)
            for part, running in enumerate(sums):
                factor = _spread(builder, builder.load(entry(4, whole(part), row)), STRIP)
                term = builder.fmul(factor, strip, flags=["contract"])
                builder.store(builder.fadd(builder.load(running), term, flags=["contract"]), running)
        for part, running in enumerate(sums):
            target = builder.bitcast(entry(5, whole(part), values[6]), vector.as_pointer())
            builder.store(builder.load(running), target, align=4)

    return types.void(strips, rows, types.intp, types.intp, factors, image, types.intp), generate


@_intrinsic
def either(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two whole numbers, without a branch, for a condition that the processor cannot predict."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@_intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """Doubles as singles."""
    return _SINGLE_VECTOR(_VECTOR), lambda _, builder, __, values: builder.fptrunc(values[0], _SINGLES)


@_intrinsic
def power_of_two(_: Any, vector: Any, least: Any) -> Any:
    """2^x in each lane, to 2e-7, or 0 where x is below `least`. Otherwise x must be within the type's exponents.

    It is 2^n 2^r, with a whole n and |r| ≤ 1/2.
    """
    kind, scalar, bits = (_DOUBLES, types.float64, 52) if vector == _VECTOR else (_SINGLES, types.float32, 23)

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        wholes = ir.VectorType(ir.IntType(scalar.bitwidth), LANES)
        # Numba would let LLVM reorder an operation with no flags, which would undo the rounding.
        add, subtract, multiply = (partial(f, flags=["contract"]) for f in (builder.fadd, builder.fsub, builder.fmul))
        # Adding this rounds x to a whole number, which is then in the lowest bits of the sum.
        rounder = kind([1.5 * 2**bits] * LANES)
        shifted = add(values[0], rounder)
        rest = subtract(values[0], subtract(shifted, rounder))
        series = kind([_POWER_OF_TWO[0]] * LANES)
        for coefficient in _POWER_OF_TWO[1:]:
            series = add(multiply(series, rest), kind([coefficient] * LANES))
        exponent = builder.shl(builder.bitcast(shifted, wholes), wholes([bits] * LANES))
        scaled = builder.bitcast(builder.add(builder.bitcast(series, wholes), exponent), kind)
        is_kept = builder.fcmp_ordered(">=", values[0], _spread(builder, values[1], LANES))
        return builder.select(is_kept, scaled, kind(None))

    return vector(vector, scalar), generate


@_intrinsic
def draw(_: Any, rng: Any) -> Any:
    """What `Generator.random` would give, for the `Stream` of that generator."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        function, state = cgutils.unpack_tuple(builder, values[0])
        kind = ir.FunctionType(ir.DoubleType(), [cgutils.voidptr_t])
        return builder.call(builder.inttoptr(function, kind.as_pointer()), [builder.inttoptr(state, cgutils.voidptr_t)])

    return types.float64(rng), generate
