"""exp and log on all lanes at once, to a few units in the last place. The C library's take one number at a time."""

import math
from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils

from fenicsbary.kernels.lanes import DOUBLES, INTEGERS, WIDTH, Lanes

# Adding this to a double leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH = 0.6931471803691238  # ln 2 is split in two, so that this part times any exponent is exact.
_LN2_LOW = 1.9082149292705877e-10


def polynomial(x: Lanes, coefficients: Sequence[Lanes | float]) -> Lanes:
    """Σ cₙ xⁿ by Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def exp(x: Lanes) -> Lanes:
    """For |x| ≤ 700."""
    return truncated_exp(x, 13)


def truncated_exp(x: Lanes, terms: int) -> Lanes:
    """eˣ = 2ⁿ eʳ with |r| ≤ ln(2)/2, where eʳ is a Taylor polynomial of that many `terms`."""
    builder = x.builder
    shifted = x * (1 / math.log(2)) + _ROUNDER
    n = shifted - _ROUNDER
    exponent = builder.add(builder.bitcast(shifted.value, INTEGERS), _integers(1023))
    power_of_two = Lanes(builder, builder.bitcast(builder.shl(exponent, _integers(52)), DOUBLES))
    return power_of_two * polynomial(x - n * _LN2_HIGH - n * _LN2_LOW, [1 / math.factorial(i) for i in range(terms)])


def log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    builder = x.builder
    bits = builder.bitcast(x.value, INTEGERS)
    # x = 2ⁿ f with f between 1/√2 and √2, where log f = 2 artanh((f − 1)/(f + 1)).
    n = builder.ashr(builder.sub(bits, _integers(0x3FE6A09E667F3BCD)), _integers(52))
    f = Lanes(builder, builder.bitcast(builder.sub(bits, builder.shl(n, _integers(52))), DOUBLES))
    z = (f - 1) / (f + 1)
    series = polynomial(z * z, [2 / (2 * i + 1) for i in range(10)])
    return Lanes(builder, builder.sitofp(n, DOUBLES)) * math.log(2) + z * series


def from_c_library(name: str, *arguments: Lanes) -> Lanes:
    """Any other function, lane by lane."""
    builder, double = arguments[0].builder, ir.DoubleType()
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(double, [double] * len(arguments)), name)
    function.attributes.add("readnone")  # So that terms free of ρ can leave the Newton loop.
    result = ir.Constant(DOUBLES, ir.Undefined)
    for lane in map(cgutils.int32_t, range(WIDTH)):
        value = builder.call(function, [builder.extract_element(a.value, lane) for a in arguments])
        result = builder.insert_element(result, value, lane)
    return Lanes(builder, result)


def _integers(value: int) -> ir.Constant:
    return ir.Constant(INTEGERS, [value] * WIDTH)
