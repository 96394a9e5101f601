"""The machine code for arithmetic on lanes, as LLVM instructions. `lanes` exposes it to Numba."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

Value = Any  # an LLVM value

ZERO_EXPONENT = -(2**60)  # below that of every other wide number


class Plain:
    """512 bits of IEEE floats. LLVM splits them where the processor's vectors are shorter."""

    def __init__(self, bits: int) -> None:
        count = 512 // bits
        self.type = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), count)
        self.integers = ir.VectorType(ir.IntType(bits), count)
        self._suffix = f"v{count}f{bits}"
        self._fraction_bits, self._bias = (23, 127) if bits == 32 else (52, 1023)

    def fill(self, builder: ir.IRBuilder, double: Value) -> Value:
        if self.type.element != double.type:
            double = builder.fptrunc(double, self.type.element)
        first = builder.insert_element(self.type(None), double, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), self.type.count)(None)
        return builder.shuffle_vector(first, first, everywhere)

    def add(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        return builder.fadd(left, right)

    def sub(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        return builder.fsub(left, right)

    def mul(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        return builder.fmul(left, right)

    def truediv(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        return builder.fdiv(left, right)

    def multiply_add(self, builder: ir.IRBuilder, left: Value, right: Value, term: Value) -> Value:
        return self._call(builder, "fmuladd", left, right, term)

    def if_greater(
        self, builder: ir.IRBuilder, left: Value, right: Value, then: Value, otherwise: Value
    ) -> Value:
        return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)

    def nearest(self, builder: ir.IRBuilder, number: Value) -> Value:
        return self._call(builder, "rint", number)

    def power_of_two(self, builder: ir.IRBuilder, whole: Value) -> Value:
        """`2 ** whole`, which is 0 below the normal range and stops at its top."""
        lowest, highest = self.type(-float(self._bias)), self.type(float(self._bias))
        whole = self.if_greater(builder, whole, lowest, whole, lowest)
        whole = self.if_greater(builder, whole, highest, highest, whole)
        biased = builder.add(builder.fptosi(whole, self.integers), self.integers(self._bias))
        return builder.bitcast(builder.shl(biased, self.integers(self._fraction_bits)), self.type)

    def _call(self, builder: ir.IRBuilder, name: str, *values: Value) -> Value:
        signature = ir.FunctionType(self.type, [self.type] * len(values))
        name = f"llvm.{name}.{self._suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


class Wide:
    """Numbers that cannot underflow: float64 mantissas from 1 to 2, and int64 exponents."""

    def __init__(self) -> None:
        self._plain = Plain(64)
        self._integers = self._plain.integers
        self.type = ir.LiteralStructType([self._plain.type, self._integers])

    def fill(self, builder: ir.IRBuilder, double: Value) -> Value:
        return self._joined(builder, self._plain.fill(builder, double), self._integers(0))

    def add(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        *mantissas, exponent = self._aligned(builder, left, right)
        return self._joined(builder, builder.fadd(*mantissas), exponent)

    def sub(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        *mantissas, exponent = self._aligned(builder, left, right)
        return self._joined(builder, builder.fsub(*mantissas), exponent)

    def mul(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        mantissas, exponents = _parts(builder, left, right)
        return self._joined(builder, builder.fmul(*mantissas), builder.add(*exponents))

    def truediv(self, builder: ir.IRBuilder, left: Value, right: Value) -> Value:
        mantissas, exponents = _parts(builder, left, right)
        return self._joined(builder, builder.fdiv(*mantissas), builder.sub(*exponents))

    def multiply_add(self, builder: ir.IRBuilder, left: Value, right: Value, term: Value) -> Value:
        mantissas, exponents = _parts(builder, left, right)
        product = self._packed(builder, builder.fmul(*mantissas), builder.add(*exponents))
        return self.add(builder, product, term)

    def if_greater(
        self, builder: ir.IRBuilder, left: Value, right: Value, then: Value, otherwise: Value
    ) -> Value:
        greater = builder.fcmp_ordered(">", *self._aligned(builder, left, right)[:2])
        mantissas, exponents = _parts(builder, then, otherwise)
        return self._packed(
            builder, builder.select(greater, *mantissas), builder.select(greater, *exponents)
        )

    def nearest(self, builder: ir.IRBuilder, number: Value) -> Value:
        rounded = self._plain.nearest(builder, self._narrowed(builder, number))
        return self._joined(builder, rounded, self._integers(0))

    def power_of_two(self, builder: ir.IRBuilder, whole: Value) -> Value:
        exponent = builder.fptosi(self._narrowed(builder, whole), self._integers)
        return self._packed(builder, self._plain.type(1.0), exponent)

    def _narrowed(self, builder: ir.IRBuilder, number: Value) -> Value:
        (mantissa,), (exponent,) = _parts(builder, number)
        return self._shifted(builder, mantissa, exponent)

    def _shifted(self, builder: ir.IRBuilder, mantissa: Value, exponent: Value) -> Value:
        power = self._plain.power_of_two(builder, builder.sitofp(exponent, self._plain.type))
        return builder.fmul(mantissa, power)

    def _aligned(self, builder: ir.IRBuilder, left: Value, right: Value) -> list[Value]:
        """Both mantissas on the scale of the larger exponent, and then that exponent."""
        mantissas, exponents = _parts(builder, left, right)
        larger = builder.select(builder.icmp_signed(">", *exponents), *exponents)
        shifts = [builder.sub(exponent, larger) for exponent in exponents]
        return [*map(self._shifted, [builder] * 2, mantissas, shifts), larger]

    def _joined(self, builder: ir.IRBuilder, number: Value, exponent: Value) -> Value:
        """`number * 2 ** exponent`, with the exponent of `number` moved out of it."""
        integers = self._integers
        field = 0x7FF << 52  # the bits of a float64's exponent
        bits = builder.bitcast(number, integers)
        biased = builder.lshr(builder.and_(bits, integers(field)), integers(52))
        is_zero = builder.icmp_signed("==", biased, integers(0))
        mantissa = builder.or_(builder.and_(bits, integers(~field)), integers(1023 << 52))
        exponent = builder.add(exponent, builder.sub(biased, integers(1023)))
        return self._packed(
            builder,
            builder.bitcast(builder.select(is_zero, integers(0), mantissa), self._plain.type),
            builder.select(is_zero, integers(ZERO_EXPONENT), exponent),
        )

    def _packed(self, builder: ir.IRBuilder, mantissa: Value, exponent: Value) -> Value:
        return builder.insert_value(builder.insert_value(self.type(None), mantissa, 0), exponent, 1)


def _parts(builder: ir.IRBuilder, *numbers: Value) -> list[list[Value]]:
    """The mantissas of wide numbers, and their exponents."""
    return [[builder.extract_value(number, part) for number in numbers] for part in (0, 1)]
