"""A SIMD vector of eight numbers, as a numba type.

A cell's time axis is too short for LLVM to vectorise, and it cannot vectorise a Newton loop at all, so the kernels
use vectors explicitly. LLVM maps them to whatever registers the processor has.

A formula is plain Python on `Lanes`, which record their arithmetic as LLVM code. `@formula` makes it callable from a
kernel, where the usual operators work too.

A vector has the precision of the array that it was loaded from, and constants have double. Where the two meet,
the result is in single. So one kernel serves both, by the types of its arrays alone.
"""

import inspect
import operator
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

# numba's type annotations overlook that callers of an intrinsic leave out its first argument.
intrinsic: Any = extending.intrinsic

WIDTH = 8
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    def unify(self, typingctx: Any, other: Any) -> Any:
        return _SINGLES if {self, other} == {_LANES, _SINGLES} else None


_LANES, _SINGLES, _MASK = _LanesType("Lanes"), _LanesType("Singles"), _LanesType("Mask")
_VECTORS = {_LANES: DOUBLES, _SINGLES: _FLOATS, _MASK: _BITS}
register_model(_LanesType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _VECTORS[kind]))
lower_cast(_LanesType, _LanesType)(lambda _, builder, source, target, value: _cast(builder, value, _VECTORS[target]))


def _cast(builder: ir.IRBuilder, value: ir.Value, kind: ir.VectorType) -> ir.Value:
    """A vector in the precision of `kind`. A mask stays as it is."""
    if _BITS in (value.type, kind):
        return value
    target = ir.VectorType(kind.element, value.type.count)
    return (builder.fpext if kind.element == DOUBLES.element else builder.fptrunc)(value, target)


def _instruction(name: str, swap: bool = False) -> Callable[["Lanes", "Lanes | float"], "Lanes"]:
    def method(self: "Lanes", other: "Lanes | float") -> "Lanes":
        a, b = (self.value, self.like(other).value)[:: -1 if swap else 1]
        if name in ("and_", "or_"):
            return Lanes(self.builder, getattr(self.builder, name)(a, b))
        if name.isalpha():
            return Lanes(self.builder, getattr(self.builder, name)(a, b, flags=("contract",)))
        return Lanes(self.builder, self.builder.fcmp_ordered(name, a, b))

    return method


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of numbers, or the mask that comparing two gives. It exists only while a formula is being compiled."""

    builder: ir.IRBuilder
    value: ir.Value

    __add__ = __radd__ = _instruction("fadd")
    __mul__ = __rmul__ = _instruction("fmul")
    __sub__, __rsub__ = _instruction("fsub"), _instruction("fsub", swap=True)
    __truediv__, __rtruediv__ = _instruction("fdiv"), _instruction("fdiv", swap=True)
    __lt__, __le__, __gt__, __ge__ = _instruction("<"), _instruction("<="), _instruction(">"), _instruction(">=")
    __and__, __or__ = _instruction("and_"), _instruction("or_")
    equals = _instruction("==")

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.xor(self.value, ir.Constant(_BITS, [1] * WIDTH)))

    def __abs__(self) -> "Lanes":
        return self.llvm("fabs")

    def like(self, other: "Lanes | float") -> "Lanes":
        """`other` as a vector of this one's type: a float becomes a constant in every lane."""
        kind = DOUBLES if self.value.type == _BITS else self.value.type
        if isinstance(other, Lanes):
            return Lanes(self.builder, _cast(self.builder, other.value, kind))
        return Lanes(self.builder, ir.Constant(kind, float(other)))

    def by_precision[T](self, double: T, single: T) -> T:
        return single if self.value.type.element == _FLOATS.element else double

    def repeated(self, times: int) -> "Lanes":
        """The vector that is this one several `times` in a row."""
        lanes = list(range(self.value.type.count)) * times
        pattern = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), lanes)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, pattern))

    def widened(self) -> "Lanes":
        """In double precision."""
        return Lanes(self.builder, _cast(self.builder, self.value, DOUBLES))

    def select(self, yes: "Lanes | float", no: "Lanes | float") -> "Lanes":
        model = next((x for x in (yes, no) if isinstance(x, Lanes)), self)
        return Lanes(self.builder, self.builder.select(self.value, model.like(yes).value, model.like(no).value))

    def at_least(self, other: "Lanes | float") -> "Lanes":
        return (self > other).select(self, other)

    def at_most(self, other: "Lanes | float") -> "Lanes":
        return (self < other).select(self, other)

    def llvm(self, name: str) -> "Lanes":
        """Apply LLVM's intrinsic of that name, such as "sqrt"."""
        kind = self.value.type
        name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), name)
        return Lanes(self.builder, self.builder.call(function, [self.value]))


def broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> Lanes:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, cgutils.int32_t(0))
    return Lanes(
        builder, builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None))
    )


def formula(function: Callable[..., Any]) -> Any:
    """Make straight-line Python on `Lanes` callable from a kernel. Scalars are broadcast; constant strings pass."""

    def trace(context: Any, builder: ir.IRBuilder, kinds: tuple[Any, ...], values: list[Any]) -> Any:
        def wrap(kind: Any, value: Any) -> Lanes | str:
            is_text = isinstance(kind, types.StringLiteral)
            return str(kind.literal_value) if is_text else _as_lanes(context, builder, kind, value, _common(kinds))

        return function(*map(wrap, kinds, values))

    def typer(_: Any, *kinds: Any) -> Any:
        if not all(isinstance(k, _LanesType | types.Number | types.Boolean | types.StringLiteral) for k in kinds):
            return None
        # A dry run tells what comes out.
        scratch = ir.IRBuilder(ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "dry").append_basic_block())
        blanks = [ir.Constant(_VECTORS.get(kind, DOUBLES), None) for kind in kinds]
        sample = trace(None, scratch, kinds, blanks)
        result = types.Tuple([_kind(x) for x in sample]) if isinstance(sample, tuple) else _kind(sample)

        def emit(context: Any, builder: ir.IRBuilder, _: Any, values: list[Any]) -> Any:
            out = trace(context, builder, kinds, values)
            return context.make_tuple(builder, result, [x.value for x in out]) if isinstance(out, tuple) else out.value

        return result(*kinds), emit

    return intrinsic(prefer_literal=True)(named_like(function, typer))


def named_like(function: Callable[..., Any], typer: Any) -> Any:
    """numba reads an intrinsic's name and parameters from the function that types it."""
    names = ["context", *(n for n, p in inspect.signature(function).parameters.items() if p.default is p.empty)]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typer.__signature__ = inspect.Signature(parameters)
    typer.__name__ = typer.__qualname__ = function.__name__
    return typer


_ZERO = ir.Constant(ir.DoubleType(), 0.0)


def _common(kinds: Sequence[Any]) -> _LanesType:
    return _SINGLES if _SINGLES in kinds else _LANES


def _as_lanes(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value, target: _LanesType) -> Lanes:
    """Without a `context`, in the dry run, only the type counts."""
    if isinstance(kind, _LanesType):
        return Lanes(builder, _cast(builder, value, _VECTORS[target]))
    if not context:
        return Lanes(builder, _VECTORS[target](None))
    return broadcast(
        builder, context.cast(builder, value, kind, types.float32 if target == _SINGLES else types.float64)
    )


def _kind(lanes: Lanes) -> _LanesType:
    return next(kind for kind, vector in _VECTORS.items() if vector == lanes.value.type)


def _held_by(array: Any) -> _LanesType:
    return _SINGLES if array.dtype == types.float32 else _LANES


def _define_operator(symbol: Callable[..., Any], name: Callable[..., Any]) -> None:
    """As one instruction in the caller. An overload would be a function, with a symbol that others could share."""

    def typer(a: Any, b: Any) -> Any:
        others = [k for k in (a, b) if k not in (_LANES, _SINGLES)]
        is_ours = len(others) < 2 and all(isinstance(k, types.Number | types.Boolean) for k in others)
        return _common((a, b)) if is_ours else None

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
        pairs = zip(signature.args, values)
        return symbol(*(_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs)).value

    type_callable(name)(lambda _: typer)
    lower_builtin(name, _LanesType, _LanesType)(emit)
    for scalar in (types.Number, types.Boolean):
        lower_builtin(name, _LanesType, scalar)(lower_builtin(name, scalar, _LanesType)(emit))


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define_operator(getattr(operator, _name), getattr(operator, _prefix + _name))

splat = formula(lambda x: x)
maximum = formula(Lanes.at_least)
minimum = formula(Lanes.at_most)
widened = formula(Lanes.widened)


def _vector_pointer(context: Any, builder: ir.IRBuilder, kind: Any, array: Any) -> ir.Value:
    """A contiguous array, seen as its packs of lanes."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, _VECTORS[_held_by(kind)].as_pointer())


def _pack_pointer(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> ir.Value:
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    many = isinstance(index, types.BaseTuple)
    indices = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if many else [(values[1], index)]
    position = [context.cast(builder, value, integer, types.intp) for value, integer in indices]
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = position[0]
    for extent, i in zip(shape[1:-1] if many else [], position[1:], strict=True):
        offset = builder.add(builder.mul(offset, extent), i)
    return builder.gep(_vector_pointer(context, builder, kind, values[0]), [offset])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index], for a C-contiguous array whose last axis is the lanes. A single index counts packs, flat."""
    return _held_by(array)(array, index), lambda c, builder, s, values: builder.load(
        _pack_pointer(c, builder, s, values), align=4
    )


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        value = _cast(builder, values[2], _VECTORS[_held_by(array)])
        builder.store(value, _pack_pointer(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, index, lanes), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(_MASK), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), DOUBLES])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{WIDTH}f64")
        return builder.call(add, [_ZERO, _cast(builder, values[0], DOUBLES)], fastmath=("reassoc",))

    return types.float64(lanes), emit


@intrinsic
def set_flushing(_: Any, is_on: Any) -> Any:
    """Make this thread take subnormal numbers for 0, or stop doing so. Returns whether it did before.

    An x86 processor computes with them up to a hundred times more slowly. Others have no such need.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        if platform.machine() != "x86_64":
            return values[0]
        word, flags = cgutils.alloca_once(builder, cgutils.int32_t), cgutils.int32_t(0x8040)  # MXCSR's FTZ and DAZ
        kind = ir.FunctionType(ir.VoidType(), [word.type])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{n}mxcsr") for n in ("st", "ld")
        )
        builder.call(read, [word])
        old = builder.load(word)
        builder.store(builder.select(values[0], builder.or_(old, flags), builder.and_(old, builder.not_(flags))), word)
        builder.call(write, [word])
        return cgutils.is_not_null(builder, builder.and_(old, flags))

    return types.boolean(types.boolean), emit
