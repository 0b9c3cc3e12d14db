"""exp and log on all lanes at once, to a few units in the last place. The C library's take one number at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from fenicsbary.kernels.lanes import DOUBLES, WIDTH, Lanes


class _Format(NamedTuple):
    bits: int
    mantissa: int  # its bits
    bias: int  # of the exponent
    root_half: int  # the bits of 1/√2
    ln2: tuple[float, float]  # split in two, so that the first part times any exponent is exact
    terms: tuple[int, int]  # that the series of exp and of log need


_FORMATS = (
    _Format(64, 52, 1023, 0x3FE6A09E667F3BCD, (0.6931471803691238, 1.9082149292705877e-10), (13, 10)),
    _Format(32, 23, 127, 0x3F3504F3, (0.693359375, -2.1219444005469057e-4), (7, 4)),
)


def polynomial(x: Lanes, coefficients: Sequence[Lanes | float]) -> Lanes:
    """Σ cₙ xⁿ by Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def exp(x: Lanes) -> Lanes:
    """For |x| ≤ 700, or 87 in single precision."""
    return truncated_exp(x, x.by_precision(*_FORMATS).terms[0])


def truncated_exp(x: Lanes, terms: int) -> Lanes:
    """eˣ = 2ⁿ eʳ with |r| ≤ ln(2)/2, where eʳ is a Taylor polynomial of that many `terms`."""
    builder, form = x.builder, x.by_precision(*_FORMATS)
    integers = ir.VectorType(ir.IntType(form.bits), WIDTH)
    rounder = 1.5 * 2.0**form.mantissa  # Adding this to a number leaves its nearest integer in the low bits.
    shifted = x * (1 / math.log(2)) + rounder
    n = shifted - rounder
    exponent = builder.add(builder.bitcast(shifted.value, integers), integers(form.bias))
    power_of_two = Lanes(builder, builder.bitcast(builder.shl(exponent, integers(form.mantissa)), x.value.type))
    return power_of_two * polynomial(
        x - n * form.ln2[0] - n * form.ln2[1], [1 / math.factorial(i) for i in range(terms)]
    )


def log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    builder, form = x.builder, x.by_precision(*_FORMATS)
    integers = ir.VectorType(ir.IntType(form.bits), WIDTH)
    bits = builder.bitcast(x.value, integers)
    # x = 2ⁿ f with f between 1/√2 and √2, where log f = 2 artanh((f − 1)/(f + 1)).
    n = builder.ashr(builder.sub(bits, integers(form.root_half)), integers(form.mantissa))
    f = Lanes(builder, builder.bitcast(builder.sub(bits, builder.shl(n, integers(form.mantissa))), x.value.type))
    z = (f - 1) / (f + 1)
    series = polynomial(z * z, [2 / (2 * i + 1) for i in range(form.terms[1])])
    return Lanes(builder, builder.sitofp(n, x.value.type)) * math.log(2) + z * series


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
