"""Eight numbers that kernels add and multiply as one, with the processor's vector instructions.

numba turns only long loops into such instructions, and the phasing model's loops over its few unknowns are
short. LLVM splits the vectors where a processor's own are narrower, so this runs on any machine. With
plain tuples in their place, removing the phasing from a real run takes 1.3 times as long.

A *table* here is a C-contiguous float32 array with `LANES` columns. Row numbers are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from calibrator.phasing.tuning import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_TABLE_TYPE = types.Array(types.float32, 2, "C")
_FLOAT_ALIGNMENT = 4  # numpy promises no more than that of a single number.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES_TYPE = _LanesType()


def _row_pointer(context: Any, builder: Any, table: Any, row: Any) -> Any:
    data = context.make_array(_TABLE_TYPE)(context, builder, table).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _vector_of(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """A row of a table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, *arguments), align=_FLOAT_ALIGNMENT)

    return _LANES_TYPE(_TABLE_TYPE, types.uint64), generate


@intrinsic
def store(typing: Any, table: Any, row: Any, values: Any) -> Any:
    """Set a row of a table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, *arguments[:2]), align=_FLOAT_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(_TABLE_TYPE, types.uint64, _LANES_TYPE), generate


@intrinsic
def from_tuple(typing: Any, numbers: Any) -> Any:
    """A tuple of float32, with one for each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector_of(builder, [builder.extract_value(arguments[0], lane) for lane in range(LANES)])

    return _LANES_TYPE(types.UniTuple(types.float32, LANES)), generate


@intrinsic
def repeated(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector_of(builder, [arguments[0]] * LANES)

    return _LANES_TYPE(types.float32), generate


@intrinsic
def first(typing: Any, values: Any) -> Any:
    """The number in the first lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(arguments[0], ir.IntType(32)(0))

    return types.float32(_LANES_TYPE), generate


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return _LANES_TYPE(_LANES_TYPE, _LANES_TYPE), generate


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """``left × right + addend``, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return _LANES_TYPE(_LANES_TYPE, _LANES_TYPE, _LANES_TYPE), generate
