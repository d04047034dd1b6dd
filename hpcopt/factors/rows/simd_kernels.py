"""These intrinsics let a kernel hold a whole row of factors in SIMD registers.

`lanes` is a tuple as long as the row. Its length is part of its type, so Numba compiles a kernel
for each width. Numba's cache does not notice a change here: touch the files that import this one.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

Lanes = tuple[int, ...]
_ANY_ORDER = ("reassoc", "contract", "nsz")
_REGISTER_BITS = 512  # LLVM splits these where the registers are narrower.


class _Row(types.Type):
    """This is Numba's type for `width` numbers in registers."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Row({dtype}, {width})")

    def chunks(self) -> list[tuple[int, int]]:
        """Return each chunk's start and size. LLVM handles only powers of two well."""
        chunks, start = [], 0
        while start < self.width:
            largest_power = 1 << ((self.width - start).bit_length() - 1)
            size = min(_REGISTER_BITS // self.dtype.bitwidth, largest_power)
            chunks.append((start, size))
            start += size
        return chunks


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    """To LLVM, a row is a structure with one vector for each chunk."""

    def __init__(self, manager: Any, row: _Row) -> None:
        number = manager.lookup(row.dtype).get_value_type()
        vectors = [ir.VectorType(number, size) for _, size in row.chunks()]
        super().__init__(manager, row, ir.LiteralStructType(vectors))


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, row: _Row) -> list[Any]:
    """Return a pointer to each chunk, given an array and a start as the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.int64)])
    vectors = context.get_value_type(row).elements
    return [
        builder.bitcast(builder.gep(first, [cgutils.intp_t(start)]), vector.as_pointer())
        for (start, _), vector in zip(row.chunks(), vectors, strict=True)
    ]


def _chunks(builder: Any, row: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, row)


@intrinsic
def zeros(context: Any, like: Any, lanes: Any) -> Any:
    """Return a row of zeros in the precision of the array `like`."""
    row = _Row(like.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(row)(None)

    return row(like, lanes), generate


@intrinsic
def load(context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Return the row that begins at array.flat[start]."""
    row = _Row(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, row)
        return cgutils.make_anonymous_struct(builder, [builder.load(a, align=4) for a in addresses])

    return row(array, start, lanes), generate


@intrinsic
def store(context: Any, array: Any, start: Any, row: Any) -> Any:
    """Write a row to array.flat[start] and onwards."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, signature, arguments, row)
        for address, chunk in zip(addresses, _chunks(builder, arguments[2]), strict=True):
            builder.store(chunk, address, align=4)

    return types.void(array, start, row), generate


@intrinsic
def add_times(context: Any, a: Any, factor: Any, b: Any) -> Any:
    """Return the row a + factor * b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.cast(builder, arguments[1], factor, a.dtype)
        sums = []
        for x, y in zip(
            _chunks(builder, arguments[0]), _chunks(builder, arguments[2]), strict=True
        ):
            in_first_lane = builder.insert_element(x.type(ir.Undefined), number, cgutils.int32_t(0))
            from_first_lane = ir.VectorType(cgutils.int32_t, x.type.count)(None)
            in_all_lanes = builder.shuffle_vector(in_first_lane, in_first_lane, from_first_lane)
            product = builder.fmul(in_all_lanes, y, flags=_ANY_ORDER)
            sums.append(builder.fadd(x, product, flags=_ANY_ORDER))
        return cgutils.make_anonymous_struct(builder, sums)

    return a(a, factor, b), generate


@intrinsic
def dot(context: Any, a: Any, b: Any) -> Any:
    """Return the inner product of two rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums: dict[int, Any] = {}  # by the chunks' size
        for x, y in zip(
            _chunks(builder, arguments[0]), _chunks(builder, arguments[1]), strict=True
        ):
            term, size = builder.fmul(x, y, flags=_ANY_ORDER), x.type.count
            sums[size] = builder.fadd(sums[size], term, flags=_ANY_ORDER) if size in sums else term
        total = context.get_constant(a.dtype, 0)
        for size, terms in sums.items():
            name = f"llvm.vector.reduce.fadd.v{size}f{a.dtype.bitwidth}"
            kind = ir.FunctionType(total.type, [total.type, terms.type])
            reduce = cgutils.get_or_insert_function(builder.module, kind, name)
            total = builder.call(reduce, [total, terms], fastmath=_ANY_ORDER)
        return total

    return a.dtype(a, b), generate


@intrinsic
def four_dots(context: Any, v: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the inner products of v with four rows, as a row. The width is a multiple of 8.

    The four sums over the lanes share their shuffles, which would otherwise take half the time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pick(x: Any, y: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(
                x, y, ir.VectorType(cgutils.int32_t, len(lanes))([*lanes])
            )

        def add_neighbours(x: Any, y: Any) -> Any:
            even = [0, 2, 8, 10, 4, 6, 12, 14]  # Lanes stay in their half of the register.
            return builder.fadd(pick(x, y, even), pick(x, y, [lane + 1 for lane in even]))

        def eights(row: Any) -> list[Any]:
            return [
                pick(chunk, chunk, range(start, start + 8))
                for chunk in _chunks(builder, row)
                for start in range(0, chunk.type.count, 8)
            ]

        sums = []
        for row in arguments[1:]:
            pairs = zip(eights(arguments[0]), eights(row), strict=True)
            total, *products = [builder.fmul(x, y, flags=("contract",)) for x, y in pairs]
            for product in products:
                total = builder.fadd(total, product, flags=("contract",))
            sums.append(total)
        both = add_neighbours(add_neighbours(*sums[:2]), add_neighbours(*sums[2:]))
        dots = builder.fadd(pick(both, both, range(4)), pick(both, both, range(4, 8)))
        return cgutils.make_anonymous_struct(builder, [dots])

    return _Row(v.dtype, 4)(v, a, b, c, d), generate


@intrinsic
def prefetch_row(context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Start to load the row that begins at array.flat[start] into the cache."""
    row = _Row(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]  # read, keep, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for address in _addresses(context, builder, signature, arguments, row):  # a line each
            builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])

    return types.void(array, start, lanes), generate
