"""Short vectors for kernels, which stay in SIMD registers.

Numba vectorizes long loops only, and the rows of a facet's block are too short for that.
Vectors can be added, subtracted, multiplied and divided entry by entry. Their length is that of a
`jit.constant`. Offsets count entries from the start of a contiguous array, and are not checked.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FLAGS = ("reassoc", "contract")


class _Vector(numba.types.Type):
    def __init__(self, length: int) -> None:
        self.llvm = ir.VectorType(ir.DoubleType(), length)
        super().__init__(f"Vector{length}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.llvm.as_pointer())


def _is_plain(array: Any) -> bool:
    return array.layout == "C" and array.dtype == numba.float64


@intrinsic
def load(typing: Any, array: Any, offset: Any, size: Any) -> Any:
    """Return the vector that starts at an offset."""
    kind = _Vector(len(size))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=8)

    return (kind(array, numba.int64, size), generate) if _is_plain(array) else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at an offset."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], address, align=8)

    return (numba.void(array, numba.int64, vector), generate) if _is_plain(array) else None


def _broadcast(builder: Any, vector: Any, entry: int) -> Any:
    mask = ir.VectorType(ir.IntType(32), vector.type.count)([entry] * vector.type.count)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def full(typing: Any, value: Any, size: Any) -> Any:
    """Return the vector with one value in all entries."""
    kind = _Vector(len(size))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(kind.llvm(None), arguments[0], ir.IntType(32)(0))
        return _broadcast(builder, first, 0)

    return kind(numba.float64, size), generate


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """Yield the rows of the square block number `arguments[1]`."""
    kind = signature.args[2]
    m = kind.llvm.count
    start = builder.mul(arguments[1], arguments[1].type(m * m))
    for i in range(m):
        row = arguments[0], builder.add(start, start.type(i * m))
        yield builder.load(_address(context, builder, signature, row, kind), align=8)


@intrinsic
def product(typing: Any, blocks: Any, number: Any, vector: Any) -> Any:
    """Return `blocks[number] @ vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double, name = ir.DoubleType(), f"llvm.vector.reduce.fadd.v{vector.llvm.count}f64"
        kind = ir.FunctionType(double, [double, vector.llvm])
        add, result = cgutils.get_or_insert_function(builder.module, kind, name), vector.llvm(None)
        for i, row in enumerate(_rows(context, builder, signature, arguments)):
            terms = builder.fmul(row, arguments[2], flags=_FLAGS)
            value = builder.call(add, [double(-0.0), terms], fastmath=_FLAGS)
            result = builder.insert_element(result, value, ir.IntType(32)(i))
        return result

    return (vector(blocks, numba.int64, vector), generate) if _is_plain(blocks) else None


@intrinsic
def transposed_product(typing: Any, blocks: Any, number: Any, vector: Any) -> Any:
    """Return `vector @ blocks[number]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = None
        for i, row in enumerate(_rows(context, builder, signature, arguments)):
            term = builder.fmul(row, _broadcast(builder, arguments[2], i), flags=_FLAGS)
            result = builder.fadd(result, term, flags=_FLAGS) if i else term
        return result

    return (vector(blocks, numba.int64, vector), generate) if _is_plain(blocks) else None


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an entry into the cache. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, word = _address(context, builder, signature, arguments, _Vector(1)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return numba.void(array, numba.int64), generate


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return a(a, b), generate

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
