"""Whole loops written as Python that runs once, at compile time, and records LLVM code.

Python's own loops and lists unroll, so a block of any size stays in registers. Loops that remain use `span`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fenicsbary.kernels.lanes import WIDTH, Lanes, broadcast, intrinsic, named_like


def _instruction(name: str) -> Callable[["Index", "Index | int"], "Index"]:
    return lambda self, other: Index(self.builder, getattr(self.builder, name)(self.value, _integer(other)))


@dataclass(frozen=True, eq=False)
class Index:
    """An integer that is known only at run time."""

    builder: ir.IRBuilder
    value: ir.Value

    __add__ = __radd__ = _instruction("add")
    __mul__ = __rmul__ = _instruction("mul")
    __sub__, __rshift__ = _instruction("sub"), _instruction("lshr")
    __floordiv__ = _instruction("sdiv")

    def at_most(self, other: "Index") -> "Index":
        is_less = self.builder.icmp_signed("<", self.value, other.value)
        return Index(self.builder, self.builder.select(is_less, self.value, other.value))


Run = tuple[Index, Index | int]  # (stop, start): the arguments of `span`


@dataclass(frozen=True, eq=False)
class Memory:
    """A contiguous array, flattened. Its items are integers, or `Lanes` once `vectors` has said how wide."""

    builder: ir.IRBuilder
    pointer: ir.Value
    shape: tuple[Index, ...] = ()

    def __add__(self, offset: Index | int) -> "Memory":
        return Memory(self.builder, self.builder.gep(self.pointer, [_integer(offset)]))

    def __getitem__(self, offset: Index | int) -> Any:
        value = self.builder.load((self + offset).pointer, align=4)
        if isinstance(value.type, ir.IntType):
            return Index(self.builder, self.builder.sext(value, cgutils.intp_t))
        return Lanes(self.builder, value)

    def __setitem__(self, offset: Index | int, lanes: Lanes) -> None:
        """Rounds to the array's precision."""
        self.builder.store(self.rounded(lanes).value, (self + offset).pointer, align=4)

    def broadcast(self, offset: Index | int) -> Lanes:
        """One number, in every lane of a pack."""
        return broadcast(self.builder, self.builder.load((self + offset).pointer))

    def rounded(self, lanes: Lanes) -> Lanes:
        return Lanes(self.builder, self.pointer.type.pointee(None)).like(lanes)

    def vectors(self, width: int) -> "Memory":
        kind = ir.VectorType(self.pointer.type.pointee, width)
        return Memory(self.builder, self.builder.bitcast(self.pointer, kind.as_pointer()), self.shape)

    def prefetch(self) -> None:
        byte, flag = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        fetch = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(fetch, [self.builder.bitcast(self.pointer, byte), flag(0), flag(3), flag(1)])


def traced(function: Callable[..., None]) -> Any:
    """Make `function` callable from a kernel. Arrays reach it as `Memory` and integers as `Index`, in tuples too."""

    def wrap(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
        if hasattr(kind, "instance_class"):  # a named tuple
            parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            return kind.instance_class(*(wrap(context, builder, *part) for part in parts))
        if isinstance(kind, types.Array):
            assert kind.is_c_contig
            array = context.make_array(kind)(context, builder, value)
            shape = tuple(Index(builder, extent) for extent in cgutils.unpack_tuple(builder, array.shape))
            return Memory(builder, array.data, shape)
        return Index(builder, context.cast(builder, value, kind, types.intp))

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        function(*(wrap(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))
        return context.get_dummy_value()

    return intrinsic(named_like(function, lambda _, *kinds: (types.none(*kinds), emit)))


@traced
def prefetch(array: Memory, pack: Index) -> None:
    """Start to load a pack of lanes that will be needed soon."""
    (array.vectors(WIDTH) + pack).prefetch()


def span(stop: Index, start: Index | int = 0, falling: bool = False) -> Iterator[Index]:
    """range(start, stop) as a loop in the compiled code. Python runs its body once."""
    with cgutils.for_range(stop.builder, (stop - start).value) as loop:
        step = Index(stop.builder, loop.index)
        yield stop - 1 - step if falling else step + start
        last = stop.builder.block
    # LLVM would unroll it, which gains short loops nothing and takes most of the time to compile.
    options = last.module.add_metadata([str(len(last.module.metadata))])
    options.operands = (options, last.module.add_metadata(["llvm.loop.unroll.disable"]))
    last.terminator.set_metadata("llvm.loop", options)


def runs(stop: Index, length: int, start: Index | int = 0) -> Iterator[Run]:
    """A loop over range(start, stop) in pieces, each as the arguments of `span`."""
    for n in span((stop - start + (length - 1)) // length):
        yield stop.at_most(n * length + start + length), n * length + start


def cases(index: Index, values: Iterable[int]) -> Iterator[int]:
    """A switch statement: the loop's body is compiled once for each value, and the one that `index` equals is run."""
    builder = index.builder
    switch = builder.switch(index.value, done := builder.append_basic_block())
    for value in values:
        builder.position_at_end(block := builder.append_basic_block())
        switch.add_case(value, block)
        yield value
        builder.branch(done)
    builder.position_at_end(done)


def registers(values: list[Lanes]) -> Memory:
    """Variables that a `span` can change."""
    builder = values[0].builder
    memory = Memory(builder, cgutils.alloca_once(builder, values[0].value.type, len(values)))
    for n, value in enumerate(values):
        memory[n] = value
    return memory


def _integer(value: Index | int) -> ir.Value:
    return value.value if isinstance(value, Index) else cgutils.intp_t(value)
