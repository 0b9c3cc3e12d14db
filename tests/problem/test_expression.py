import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fenicsbary.errors import InputError
from fenicsbary.problem.expression import FUNCTIONS, MAX_BRACKETS, MAX_DEPTH, MAX_LENGTH, Expression

X, Y, Z = 0.3, -1.25, 2.0


def value(text):
    return float(Expression(text).evaluate(x=X, y=Y, z=Z))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2^3*2", 17),
        ("2^3^2", 512),
        ("-z^2", -4),
        ("2**-1", 0.5),
        ("1/2", 0.5),
        ("y % 1", 0.75),
        ("z \N{MINUS SIGN} 1", 1),
        ("  x +\r\n\t1 ", 1.3),
        ("cos(pi)", -1),
        ("(x > 0) + (z > 0)", 2),
        ("(x > 0) - (z > 0)", 0),
        ("-(x > 0)", -1),
        ("0 < x < 0.2", 0),
        ("y < x < z", 1),
        ("3 > 2 > 1", 1),
        ("z == 2 != 3", 1),
        ("2 and 3", 1),
        ("0 or 5", 1),
        ("not x", 0),
        ("x < 0 and y > 0 or z > 0", 1),
        ("min(z, x, y)", Y),
        ("max(y, z, x)", Z),
        ("where(y > 0, log(y), 7)", 7),
        ("atan2(y, x)", math.atan2(Y, X)),
        ("hypot(3, 4)", 5),
        ("pow(z, 3)", 8),
        ("sign(y) + abs(y)", 0.25),
    ],
)
def test_formulas_have_their_textbook_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("name", [n for n, count in FUNCTIONS.items() if count == (1, 1) and hasattr(math, n)])
def test_functions_agree_with_the_standard_library(name):
    argument = 1.3 if name == "acosh" else 0.3
    assert value(f"{name}({argument})") == pytest.approx(getattr(math, name)(argument), rel=1e-14)


def test_undefined_values_are_not_finite_and_raise_nothing():
    assert [value(text) for text in ("1/0", "9**9**9**9", "log(0)")] == [math.inf, math.inf, -math.inf]
    assert all(math.isnan(value(text)) for text in ("sqrt(y)", "y**0.5", "0/0", "1 % 0"))


def test_the_result_has_the_shape_of_the_points_and_is_not_their_array():
    x = np.ones((2, 3))
    assert Expression("4").evaluate(x=x, y=0, z=0).tolist() == [[4] * 3] * 2
    assert not np.shares_memory(Expression("x").evaluate(x=x, y=0, z=0), x)


def _grow(trees):
    def binary(form, function):
        return st.builds(lambda a, b: (form.format(a[0], b[0]), float(function(a[1], b[1]))), trees, trees)

    return st.one_of(
        binary("({}) + ({})", lambda a, b: a + b),
        binary("({}) - ({})", lambda a, b: a - b),
        binary("({}) * ({})", lambda a, b: a * b),
        binary("({}) / (1 + abs({}))", lambda a, b: a / (1 + abs(b))),
        binary("({}) <= ({})", lambda a, b: a <= b),
        binary("({}) and not ({})", lambda a, b: a != 0 and b == 0),
        binary("max({}, -({}))", lambda a, b: max(a, -b)),
        binary("where({}, {}, 3)", lambda a, b: b if a else 3),
    )


@given(st.recursive(st.sampled_from([("x", X), ("y", Y), ("z", Z), ("0", 0.0), ("1.5e1", 15.0)]), _grow, max_leaves=12))
def test_a_random_formula_has_the_value_that_was_built_with_it(tree):
    text, expected = tree
    assert value(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a formula"),
        ("2x", "not a formula"),
        ("(x", "not a formula"),
        ("x; y", "not a formula"),
        ("x\0", "not a formula"),
        ("x = 1", "not a formula"),
        ("t", 'unknown name "t"'),
        ("exp", 'unknown name "exp"'),
        ("sqr(x)", 'Did you mean "sqrt"'),
        ("open('f')", "unknown function"),
        ("exp(x, y)", "2 arguments"),
        ("max(x)", "1 argument"),
        ("x # y", '"#"'),
        *(
            (text, "not allowed")
            for text in (
                "np.exp(x)|x.real|x[0]|[x]|x, y|'x'|f'{x}'|1j|1e999|None|...|lambda: 1|x if y else z|(a := 1)|"
                "exp(*x)|exp(x=1)|x @ y|x // 2|x & y|~x|x is y|x in y|2(x)|[x for x in y]"
            ).split("|")
        ),
    ],
)
def test_what_is_outside_the_whitelist_is_refused_with_place_cause_and_cure(text, cause):
    with pytest.raises(InputError) as refusal:
        Expression(text, place="density.1.expression")
    first, second = str(refusal.value).split("\n")
    assert first.startswith("density.1.expression = ") and second.startswith("  ")
    assert cause in first + second


@pytest.mark.parametrize(
    "text",
    [
        "x" + " " * MAX_LENGTH,
        "-" * (MAX_LENGTH - 1) + "x",
        "not " * 4000 + "x",
        "(" * 5000 + "x" + ")" * 5000,
        "exp(" * 3000 + "x" + ")" * 3000,
        "x" + "+x" * 9000,
        "x" + "^x" * 9000,
        "x" + "+x" * MAX_DEPTH,
        "9" * 5000,
    ],
    ids=range(9),
)
def test_formulas_past_the_limits_are_refused_in_a_short_message(text):
    with pytest.raises(InputError) as refusal:
        Expression(text)
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize("opening", ["(", "abs(", "max(0, "])
def test_brackets_are_read_up_to_the_limit_that_their_refusal_states(opening):
    assert value(opening * MAX_BRACKETS + "z" + ")" * MAX_BRACKETS) == Z
    with pytest.raises(InputError, match=f"limit is {MAX_BRACKETS} "):
        value(opening * (MAX_BRACKETS + 1) + "z" + ")" * (MAX_BRACKETS + 1))


def test_logic_is_read_to_the_stated_depth():
    levels = (MAX_DEPTH - 1) // 2
    assert value("0 or 1 and (" * levels + "-z" + ")" * levels) == 1


def test_formulas_at_the_limits_work():
    assert value("z" + "+z" * (MAX_DEPTH - 1)) == Z * MAX_DEPTH
    assert value("min(9, " * 190 + "z" + ")" * 190) == Z
    assert value("+".join(["(z" + "+z" * 99 + ")"] * 90)) == Z * 9000


def test_random_text_is_evaluated_or_refused_and_nothing_else():
    words = [*"xyz0123.e_j+-*/%^()()<>=,[]{}:;'\"\\ \n\0@~!é²π\ud800", "**", " and ", " or ", "not ", " if ", "lambda"]
    words += [f"{name}(" for name in ("exp", "min", "where", "atan2")] + [*"xyz12+-*"] * 4
    generator, evaluated = random.Random(0), 0
    for _ in range(10_000):
        try:
            formula = Expression("".join(generator.choices(words, k=generator.randint(1, 9))))
        except InputError as error:
            assert str(error).count("\n") == 1
        else:
            assert formula.evaluate(x=[0, 1], y=-1, z=np.inf).shape == (2,)
            evaluated += 1
    assert evaluated > 300


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 + sqrt(x - 0.5)", r"NaN at x = 0.25, where it takes sqrt\(-0.25\).*\n.*sqrt\(max"),
        ("(x > 0.5)*(y - 3)^1.5", r"NaN at x = 0.25, y = 2, where it takes -1 \^ 1.5.*\n.*multiplying"),
        ("where(x > 0.5, log(-1), 1/(y - 2))", r"infinite at x = 0.25, y = 2, where it takes 1 / 0"),
        ("sin(exp(4000*x))", r"NaN at x = 0.25, where it takes exp\(1e\+03\)"),
        ("0/0", "NaN, where it takes 0 / 0"),
    ],
)
def test_a_formula_that_is_undefined_is_quoted_with_a_point_and_the_operation(text, words):
    with pytest.raises(InputError, match=words) as caught:
        Expression(text).at(np.array([[0.25, 2, 0], [0.3, 4, 0]]))
    assert repr(text) in str(caught.value)
