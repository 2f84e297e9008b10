"""Vector code with ordinary operators, as a thin layer over llvmlite.

A function under `@vector_code` runs once, at compile time, and *emits* instructions: its Python loops unroll, and
`emit.loop` makes a loop at run time. Vectors may be wider than the machine's; LLVM splits them into registers.
Arithmetic is plain IEEE in the order written, and only `multiply_add` may fuse.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

BIT, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


def _bits(element: ir.Type) -> int:
    return element.width if isinstance(element, ir.IntType) else 32 if element == F32 else 64


def _shaped(element: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(element, lanes) if lanes > 1 else element


def _operator(on_integers: str, on_floats: str = "") -> Callable[[Value, Any], Value]:
    def apply(self: Value, other: Any) -> Value:
        left, right = self._with(other)
        return Value(self.builder, getattr(self.builder, on_floats if self.is_float else on_integers)(left, right))

    return apply


def _comparison(symbol: str) -> Callable[[Value, Any], Value]:
    def apply(self: Value, other: Any) -> Value:
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return Value(self.builder, compare(symbol, *self._with(other)))

    return apply


class Value:
    """A scalar or a vector. Python numbers and scalars spread to the other operand's lanes. Integers are signed."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder, self.raw = builder, raw
        is_vector = isinstance(raw.type, ir.VectorType)
        self.element = raw.type.element if is_vector else raw.type
        self.lanes: int = raw.type.count if is_vector else 1
        self.is_float = self.element in (F32, F64)

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __truediv__, __floordiv__ = _operator("sub", "fsub"), _operator("", "fdiv"), _operator("sdiv")
    __and__, __or__, __lshift__, __rshift__ = _operator("and_"), _operator("or_"), _operator("shl"), _operator("ashr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __bool__(self) -> bool:
        raise TypeError("this value is known only at run time: use emit.when or where")

    def __neg__(self) -> Value:
        return Value(self.builder, (self.builder.fneg if self.is_float else self.builder.neg)(self.raw))

    def __abs__(self) -> Value:
        return self.apply("llvm.fabs")

    def __getitem__(self, lanes: int | Sequence[int]) -> Value:
        """One lane, or a vector of the lanes listed."""
        if isinstance(lanes, int):
            return Value(self.builder, self.builder.extract_element(self.raw, I32(lanes)))
        return self.shuffle(self, lanes)

    def shuffle(self, other: Value, lanes: Sequence[int]) -> Value:
        """The listed lanes of this vector and `other` laid end to end."""
        picks = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, other.raw, picks))

    def spread(self, lanes: int) -> Value:
        if self.lanes == lanes:
            return self
        single = self.builder.insert_element(ir.Constant(ir.VectorType(self.element, lanes), None), self.raw, I32(0))
        return Value(self.builder, single)[[0] * lanes]

    def to(self, element: ir.Type) -> Value:
        """Convert each lane's number."""
        if element == self.element:
            return self
        wider, to_float = _bits(element) > _bits(self.element), element in (F32, F64)
        if self.is_float:
            name = ("fpext" if wider else "fptrunc") if to_float else "fptosi"
        else:
            name = "sitofp" if to_float else "trunc" if not wider else "zext" if self.element == BIT else "sext"
        return Value(self.builder, getattr(self.builder, name)(self.raw, _shaped(element, self.lanes)))

    def view(self, element: ir.Type) -> Value:
        """The same bits, cut into lanes of another type."""
        lanes = self.lanes * _bits(self.element) // _bits(element)
        return Value(self.builder, self.builder.bitcast(self.raw, _shaped(element, lanes)))

    def where(self, condition: Value, otherwise: Any) -> Value:
        return Value(self.builder, self.builder.select(condition.raw, *self._with(otherwise)))

    def minimum(self, other: Any) -> Value:
        return self.where(self < other, other)

    def maximum(self, other: Any) -> Value:
        return self.where(self > other, other)

    def multiply_add(self, factor: Any, addend: Any) -> Value:
        return self.apply("llvm.fmuladd", factor, addend)

    def reduce(self, combine: Callable[[Value, Value], Value], lanes: int = 1) -> Value:
        """Combine the two halves again and again until `lanes` are left."""
        value = self
        while value.lanes > max(lanes, 2):
            half = value.lanes // 2
            value = combine(value[range(half)], value[range(half, 2 * half)])
        return combine(value[0], value[1]) if lanes == 1 else value

    def sum(self) -> Value:
        return self.reduce(Value.__add__)

    def mask(self) -> Value:
        """A vector of conditions as the low bits of one integer."""
        return Value(self.builder, self.builder.zext(self.view(ir.IntType(self.lanes)).raw, I64))

    def apply(self, name: str, *others: Any) -> Value:
        """Call an LLVM intrinsic whose operands and result all have this value's type."""
        operands = [self.raw, *(self._with(other)[1] for other in others)]
        return _call(self.builder, f"{name}.{_suffix(self.raw.type)}", self.raw.type, operands)

    def _with(self, other: Any) -> tuple[ir.Value, ir.Value]:
        if not isinstance(other, Value):
            other = Value(self.builder, ir.Constant(self.element, float(other) if self.is_float else other))
        lanes = max(self.lanes, other.lanes)
        return self.spread(lanes).raw, other.spread(lanes).raw


class Pointer:
    """A place in a C-contiguous array. Offsets count elements, and nothing is checked."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value, element: ir.Type, shape: Sequence[Value] = ()) -> None:
        self.builder, self.raw, self.element, self.shape = builder, raw, element, shape

    def __add__(self, offset: Value | int) -> Pointer:
        return Pointer(self.builder, self.builder.gep(self.raw, [_index(offset)]), self.element)

    def row(self, index: Value | int) -> Pointer:
        """The start of `array[index]`."""
        return self + functools.reduce(Value.__mul__, self.shape[1:], Value(self.builder, _index(index)))

    def view(self, element: ir.Type) -> Pointer:
        return Pointer(self.builder, self.builder.bitcast(self.raw, element.as_pointer()), element, self.shape)

    def load(self, lanes: int = 1, mask: Value | None = None) -> Value:
        """Read `lanes` elements. Lanes that `mask` turns off are not touched, and read as zero."""
        kind = _shaped(self.element, lanes)
        if mask is None:
            return Value(self.builder, self.builder.load(self.view(kind).raw, align=1))
        operands = [self.view(kind).raw, I32(1), mask.raw, ir.Constant(kind, None)]
        return _call(self.builder, f"llvm.masked.load.{_suffix(kind)}.p0", kind, operands)

    def store(self, value: Value, mask: Value | None = None) -> None:
        kind = value.raw.type
        if mask is None:
            self.builder.store(value.raw, self.view(kind).raw, align=1)
        else:
            operands = [value.raw, self.view(kind).raw, I32(1), mask.raw]
            _call(self.builder, f"llvm.masked.store.{_suffix(kind)}.p0", ir.VoidType(), operands)

    def prefetch(self) -> None:
        """Start to bring this cache line in. Harmless past the array's end."""
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), [self.view(I8).raw, I32(0), I32(3), I32(1)])


class Variable:
    """A value that changes at run time. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self._slot = cgutils.alloca_once(initial.builder, initial.raw.type)
        self._builder = initial.builder
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.raw, self._slot)


class Emitter:
    """Constants, control flow and machine instructions."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def constant(self, element: ir.Type, number: float, lanes: int = 1) -> Value:
        return Value(self.builder, ir.Constant(element, number)).spread(lanes)

    def lane_numbers(self, lanes: int) -> Value:
        return Value(self.builder, ir.Constant(ir.VectorType(I32, lanes), list(range(lanes))))

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.builder, _index(start), _index(stop), I64(step), I64) as (index, _):
            yield Value(self.builder, index)
            last = self.builder.block
        _forbid_unrolling(last.terminator)

    def sweep(self, count: Value, lanes: int, step: Callable[[Value, Value | None], None]) -> None:
        """Call `step(offset, None)` on each full vector of `count` elements, and `step(offset, mask)` on the rest."""
        whole = count & -lanes
        with self.loop(0, whole, lanes) as at:
            step(at, None)
        with self.when(whole < count):
            step(whole, self.lane_numbers(lanes) < (count - whole).to(I32))

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.raw)

    @contextmanager
    def either(self, condition: Value) -> Iterator[tuple[Any, Any]]:
        """Yield two blocks, to be entered with `with`: for when the condition holds, and for when it does not."""
        with self.builder.if_else(condition.raw) as branches:
            yield branches

    def instruction(self, name: str, element: ir.Type, lanes: int, *operands: Value) -> Value:
        return _call(self.builder, name, _shaped(element, lanes), [operand.raw for operand in operands])


def vector_code(returns: types.Type = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make `function(emit, *arguments)` callable as `function(*arguments)` from a numba kernel.

    Arrays arrive as Pointers and numbers as Values. It returns nothing, a Value, or a tuple of Values.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]) -> Any:
            wrapped = [_wrap(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)]
            result = function(Emitter(builder), *wrapped)
            if isinstance(result, tuple):
                return context.make_tuple(builder, returns, [part.raw for part in result])
            return context.get_dummy_value() if result is None else result.raw

        @functools.wraps(function)
        def typed(_: Any, *kinds: types.Type) -> Any:
            if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
                raise TypeError(f"{function.__name__} takes C-contiguous arrays")
            return returns(*map(types.unliteral, kinds)), generate

        return intrinsic(typed)

    return decorate


def _wrap(context: Any, builder: ir.IRBuilder, kind: types.Type, raw: ir.Value) -> Pointer | Value:
    if not isinstance(kind, types.Array):
        return Value(builder, raw)
    array = context.make_array(kind)(context, builder, raw)
    shape = [Value(builder, size) for size in cgutils.unpack_tuple(builder, array.shape)]
    return Pointer(builder, array.data, context.get_data_type(kind.dtype), shape)


def _forbid_unrolling(back_edge: ir.Instruction) -> None:
    """Our loops are sized to the registers already: unrolled, they spill."""
    module = back_edge.module
    option = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    loop = ir.MDValue(module, [], str(len(module.metadata)))
    loop.operands = (loop, option)  # LLVM knows a loop's options by their referring to themselves
    back_edge.set_metadata("llvm.loop", loop)


def _index(number: Value | int) -> ir.Value:
    return number.to(I64).raw if isinstance(number, Value) else I64(number)


def _suffix(kind: ir.Type) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{_suffix(kind.element)}"
    return f"{'f' if kind in (F32, F64) else 'i'}{_bits(kind)}"


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, operands: Sequence[ir.Value]) -> Value:
    signature = ir.FunctionType(returns, [operand.type for operand in operands])
    return Value(builder, builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands))
