"""Short vectors for kernels, which stay in SIMD registers.

Numba vectorizes long loops only, and the rows of a facet's block are too short for that.
Vectors can be added, subtracted, multiplied and divided entry by entry. Their length is that of a
`jit.constant`. Offsets count entries from the start of a contiguous array, and are not checked.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

_FLAGS = ("reassoc", "contract")
_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(32)


class _Vector(numba.types.Type):
    """One or more rows. Each is in pieces of a power of two, as LLVM would shuffle other sizes."""

    def __init__(self, length: int, rows: int = 1) -> None:
        widths = [1 << bit for bit in range(length.bit_length(), -1, -1) if length >> bit & 1]
        self.length, self.widths = length, widths * rows
        self.llvm = ir.LiteralStructType([ir.VectorType(_DOUBLE, w) for w in self.widths])
        super().__init__(f"Vector{rows}x{length}")

    def addresses(self, builder: Any, start: Any) -> list:
        """Return the pieces' addresses, from the first entry's."""
        offsets = (_WORD(sum(self.widths[:i])) for i in range(len(self.widths)))
        pairs = zip(offsets, self.llvm.elements, strict=True)
        return [builder.bitcast(builder.gep(start, [at]), kind.as_pointer()) for at, kind in pairs]

    def of_entries(self, builder: Any, entries: Sequence) -> list:
        """Return the pieces that hold some numbers."""
        pieces, rest = [], iter(entries)
        for kind in self.llvm.elements:
            pieces.append(kind(None))
            for i in range(kind.count):
                pieces[-1] = builder.insert_element(pieces[-1], next(rest), _WORD(i))
        return pieces


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def _split(builder: Any, vector: Any) -> list:
    return [builder.extract_value(vector, i) for i in range(len(vector.type.elements))]


def _joined(builder: Any, pieces: Sequence) -> Any:
    vector = ir.LiteralStructType([piece.type for piece in pieces])(None)
    for index, piece in enumerate(pieces):
        vector = builder.insert_value(vector, piece, index)
    return vector


def _declared(module: Any, kind: Any, name: str) -> Any:
    return module.globals.get(name) or ir.Function(module, kind, name)


def _each(builder: Any, instruction: str, a: Sequence, b: Sequence) -> list:
    return [getattr(builder, instruction)(*pair, flags=_FLAGS) for pair in zip(a, b, strict=True)]


def _address(context: Any, builder: Any, signature: Any, array: Any, offset: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, array).data, [offset]
    )


def _block(context: Any, builder: Any, signature: Any, arguments: Any) -> list:
    """Return the pieces of the square block number `arguments[1]`, row by row."""
    m, (blocks, number, _) = signature.args[2].length, arguments
    start = _address(context, builder, signature, blocks, builder.mul(number, number.type(m * m)))
    return [builder.load(at, align=8) for at in _Vector(m, m).addresses(builder, start)]


def _is_plain(array: Any) -> bool:
    return array.layout == "C" and array.dtype == numba.float64


@intrinsic
def load(typing: Any, array: Any, offset: Any, size: Any) -> Any:
    """Return the vector that starts at an offset."""
    kind = _Vector(len(size))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = kind.addresses(builder, _address(context, builder, signature, *arguments[:2]))
        return _joined(builder, [builder.load(a, align=8) for a in addresses])

    return (kind(array, numba.int64, size), generate) if _is_plain(array) else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at an offset."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = vector.addresses(builder, _address(context, builder, signature, *arguments[:2]))
        for piece, address in zip(_split(builder, arguments[2]), addresses, strict=True):
            builder.store(piece, address, align=8)

    return (numba.void(array, numba.int64, vector), generate) if _is_plain(array) else None


def _repeated(builder: Any, kind: _Vector, piece: Any, entry: int) -> list:
    masks = (ir.VectorType(_WORD, width)([entry] * width) for width in kind.widths)
    return [builder.shuffle_vector(piece, piece, mask) for mask in masks]


@intrinsic
def full(typing: Any, value: Any, size: Any) -> Any:
    """Return the vector with one value in all entries."""
    kind = _Vector(len(size))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (piece,) = _Vector(1).of_entries(builder, arguments[:1])
        return _joined(builder, _repeated(builder, kind, piece, 0))

    return kind(numba.float64, size), generate


@intrinsic
def terms(typing: Any, blocks: Any, number: Any, vector: Any) -> Any:
    """Return `blocks[number] * vector`. Several are best added before `row_sums`, which is dear."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = _block(context, builder, signature, arguments)
        pieces = _each(builder, "fmul", block, _split(builder, arguments[2]) * vector.length)
        return _joined(builder, pieces)

    kind = _Vector(vector.length, vector.length)
    return (kind(blocks, numba.int64, vector), generate) if _is_plain(blocks) else None


@intrinsic
def no_terms(typing: Any, size: Any) -> Any:
    """Return the zero of what `terms` returns."""
    kind = _Vector(len(size), len(size))
    return kind(size), lambda *_: kind.llvm(None)


@intrinsic
def row_sums(typing: Any, square: Any) -> Any:
    """Return the vector of the sums along each row of some `terms`."""
    kind = _Vector(square.length)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def add(value: Any, piece: Any) -> Any:
            name = f"llvm.vector.reduce.fadd.v{piece.type.count}f64"
            form = ir.FunctionType(_DOUBLE, [_DOUBLE, piece.type])
            function = _declared(builder.module, form, name)
            return builder.call(function, [value, piece], fastmath=_FLAGS)

        pieces, step = _split(builder, arguments[0]), len(kind.widths)
        rows = (pieces[i : i + step] for i in range(0, len(pieces), step))
        sums = [functools.reduce(add, row, _DOUBLE(-0.0)) for row in rows]
        return _joined(builder, kind.of_entries(builder, sums))

    return kind(square), generate


@intrinsic
def transposed_product(typing: Any, blocks: Any, number: Any, vector: Any) -> Any:
    """Return `vector @ blocks[number]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block, result = _block(context, builder, signature, arguments), list[Any]()
        for piece in _split(builder, arguments[2]):
            for entry in range(piece.type.count):
                factor = _repeated(builder, vector, piece, entry)
                term = _each(builder, "fmul", [block.pop(0) for _ in factor], factor)
                result = _each(builder, "fadd", result, term) if result else term
        return _joined(builder, result)

    return (vector(blocks, numba.int64, vector), generate) if _is_plain(blocks) else None


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an entry into the cache. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, *arguments)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _WORD, _WORD, _WORD])
        function = _declared(builder.module, kind, "llvm.prefetch.p0")
        # Locality 2 asks for the second level. With the first, sweeps of large blocks are slower.
        builder.call(function, [address, _WORD(0), _WORD(2), _WORD(1)])

    return numba.void(array, numba.int64), generate


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pieces = _each(builder, instruction, *(_split(builder, v) for v in arguments))
            return _joined(builder, pieces)

        return a(a, b), generate

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
