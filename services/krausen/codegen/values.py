"""Run-time values: the scalars, SIMD vectors and integers of the code that is being written.

Arithmetic on a `Value` writes an instruction. Arithmetic on plain numbers is done at once (constant folding), and a
plain 0 is a structural zero, so a product with it writes nothing. A value's *kind* is its LLVM type.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import Protocol, TypeAlias

from krausen.codegen import LANES

SCALAR = "double"
VECTOR = f"<{LANES} x double>"
INTEGER = "i64"
FLAG = "i1"
MASK = f"<{LANES} x i1>"


class Emitter(Protocol):
    """What a value needs of `builder.FunctionBuilder`."""

    def emit(self, kind: str, instruction: str) -> Value: ...

    def call(self, kind: str, function: str, *arguments: Value) -> Value: ...


class Value:
    """An LLVM register. A scalar that meets a vector is spread over its lanes."""

    __slots__ = ("code", "kind", "name")

    def __init__(self, code: Emitter, kind: str, name: str) -> None:
        self.code = code
        self.kind = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a run-time value cannot steer Python: use `select` or `Code.when`")

    def __add__(self, other: Number) -> Value:
        return self if _equals(other, 0) else _arithmetic("add", self, other)

    __radd__ = __add__

    def __sub__(self, other: Number) -> Value:
        return self if _equals(other, 0) else _arithmetic("sub", self, other)

    def __rsub__(self, other: Number) -> Value:
        return -self if _equals(other, 0) else _arithmetic("sub", other, self)

    def __mul__(self, other: Number) -> Number:
        if _equals(other, 0):
            # A structural zero: this is how sparsity reaches the machine code.
            return 0
        if _equals(other, -1):
            return -self
        return self if _equals(other, 1) else _arithmetic("mul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> Value:
        return self if _equals(other, 1) else _arithmetic("div", self, other)

    def __rtruediv__(self, other: float) -> Number:
        return 0 if _equals(other, 0) else _arithmetic("div", other, self)

    def __neg__(self) -> Value:
        if self.kind == INTEGER:
            return _arithmetic("sub", 0, self)
        return self.code.emit(self.kind, f"fneg {self}")

    def __lt__(self, other: Number) -> Value:
        return compare("lt", self, other)

    def __le__(self, other: Number) -> Value:
        return compare("le", self, other)

    def __gt__(self, other: Number) -> Value:
        return compare("gt", self, other)

    def __ge__(self, other: Number) -> Value:
        return compare("ge", self, other)

    def __and__(self, other: Value) -> Value:
        return self.code.emit(self.kind, f"and {self}, {other.name}")

    def __invert__(self) -> Value:
        return self.code.emit(self.kind, f"xor {self}, {'true' if self.kind == FLAG else 'splat (i1 true)'}")

    def __or__(self, other: Value) -> Value:
        return self.code.emit(self.kind, f"or {self}, {other.name}")


Number: TypeAlias = Value | float


def _equals(number: Number, constant: float) -> bool:
    return not isinstance(number, Value) and number == constant


def convert(code: Emitter, number: Number, kind: str) -> Value:
    """A constant, an integer or a scalar as a value of this kind."""
    if not isinstance(number, Value):
        if kind == INTEGER:
            return Value(code, kind, str(int(number)))
        bits = "0x" + struct.pack(">d", number).hex()
        return Value(code, kind, bits if kind == SCALAR else f"splat (double {bits})")
    if number.kind == kind:
        return number
    if number.kind == INTEGER:
        return convert(code, code.emit(SCALAR, f"sitofp {number} to double"), kind)
    if (number.kind, kind) != (SCALAR, VECTOR):
        raise TypeError(f"cannot turn {number.kind} into {kind}")
    first = code.emit(kind, f"insertelement {kind} poison, {number}, i32 0")
    return code.emit(kind, f"shufflevector {first}, {kind} poison, <{LANES} x i32> zeroinitializer")


def _kind_of(number: Number) -> str:
    if isinstance(number, Value):
        return number.kind
    return SCALAR if isinstance(number, float) else INTEGER


def promote(*numbers: Number) -> list[Value]:
    """The numbers as values of the widest kind among them. One at least must be a value already."""
    code = next(number.code for number in numbers if isinstance(number, Value))
    kinds = set(map(_kind_of, numbers))
    kind = next((kind for kind in (VECTOR, SCALAR) if kind in kinds), INTEGER)
    return [convert(code, number, kind) for number in numbers]


def _arithmetic(operation: str, left: Number, right: Number) -> Value:
    a, b = promote(left, right)
    if a.kind == INTEGER:
        return a.code.emit(INTEGER, f"{'sdiv' if operation == 'div' else operation + ' nsw'} {a}, {b.name}")
    return a.code.emit(a.kind, f"f{operation} contract {a}, {b.name}")


def compare(relation: str, left: Number, right: Number) -> Value:
    """The flag or mask of a comparison, where `relation` is lt, le, gt, ge or eq. It is false for NaN."""
    a, b = promote(left, right)
    if a.kind == INTEGER:
        return a.code.emit(FLAG, f"icmp {'' if relation == 'eq' else 's'}{relation} {a}, {b.name}")
    return a.code.emit(MASK if a.kind == VECTOR else FLAG, f"fcmp o{relation} {a}, {b.name}")


def select(condition: Value, chosen: Number, otherwise: Number) -> Value:
    """`chosen if condition else otherwise`, lane by lane. Both are computed."""
    if condition.kind == MASK:
        narrowest = VECTOR
    elif any(isinstance(number, Value) and number.kind == INTEGER for number in (chosen, otherwise)):
        narrowest = INTEGER
    else:
        narrowest = SCALAR
    _, a, b = promote(convert(condition.code, 0, narrowest), chosen, otherwise)
    return condition.code.emit(a.kind, f"select {condition}, {a}, {b}")


def absolute(number: Number) -> Number:
    return intrinsic("fabs", number) if isinstance(number, Value) else abs(number)


def minimum(left: Number, right: Number) -> Number:
    """The smaller of two numbers, and `right` where either is NaN."""
    if isinstance(left, Value) or isinstance(right, Value):
        return select(compare("lt", left, right), left, right)
    return min(left, right)


def maximum(left: Number, right: Number) -> Number:
    """The larger of two numbers, and `right` where either is NaN."""
    if isinstance(left, Value) or isinstance(right, Value):
        return select(compare("gt", left, right), left, right)
    return max(left, right)


def intrinsic(name: str, value: Value) -> Value:
    """One of LLVM's built-in functions of one argument, such as sqrt."""
    return value.code.call(value.kind, f"llvm.{name}.{f'v{LANES}' if value.kind == VECTOR else ''}f64", value)


def lanes_of(value: Value) -> list[Value]:
    return [value.code.emit(SCALAR, f"extractelement {value}, i32 {lane}") for lane in range(LANES)]


def from_lanes(code: Emitter, numbers: list[Number]) -> Value:
    vector = Value(code, VECTOR, "poison")
    for lane, number in enumerate(numbers):
        vector = code.emit(VECTOR, f"insertelement {vector}, {convert(code, number, SCALAR)}, i32 {lane}")
    return vector


def next_lanes(this: Value, following: Value) -> Value:
    """Each lane takes its successor's value, and the last takes the first of `following`."""
    return shuffle(this, following, range(1, LANES + 1))


def shuffle(first: Value, second: Value, lanes: Iterable[int]) -> Value:
    """These lanes of two vectors laid end to end."""
    order = ", ".join(f"i32 {lane}" for lane in lanes)
    return first.code.emit(VECTOR, f"shufflevector {first}, {second}, <{LANES} x i32> <{order}>")


def any_lane(mask: Value) -> Value:
    """Whether a mask is set in any lane."""
    return mask.code.call(FLAG, f"llvm.vector.reduce.or.v{LANES}i1", mask)
