"""Numbers and approximate matching, and the compiled scanner against them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pede.mptext import plain, read_numbers, resembles, score, split_at_number
from pede.steering.scanner import Lead, scan

seeded = settings(derandomize=True, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("5 5. .5 +5 - 2", [5, 5, 0.5, 5, -2]),
        ("1e2 1D-2 1 e 2 0.10E-01.", [100, 0.01, 100, 0.01]),
        ("1e-0.5", [pytest.approx(10**-0.5)]),
        ("10,0.5,-1", [10, 0.5, -1]),
        ("10; 0.5, -1", [10, 0.5, -1]),
        ("11,0.5 12,0.5", [11, 0.5, 12, 0.5]),
        ("1.5-3", [1.5, -3]),
        ("0.1 D2_left L1b", [0.1]),
    ],
)
def test_numbers(text, values):
    assert read_numbers(text).values == values


def test_only_the_numbers_in_use_are_checked():
    assert read_numbers("11 0 -1 nan 1,5 1/2", used=3).values[:3] == [11, 0, -1]


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("eEdD"))
def test_numbers_are_correctly_rounded(value, letter):
    text = repr(value).replace("e", letter)
    assert read_numbers(text).values == scan(text.encode())[1].tolist() == [value]


@seeded
@given(
    st.sampled_from(["", " ", "Constraint "]),
    st.lists(
        st.tuples(
            st.sampled_from(["1", "05", "-2.", ".5", "+1.234", "1d-3", "e", "D2", "top", "nan", "inf_1", "-"]),
            st.sampled_from([" ", " ", " ", "\t", ",", ", ", " ,", ";", "", "%"]),
        ),
        max_size=6,
    ),
)
def test_the_scanner_agrees_wherever_it_answers(head, items):
    line = f"{head}7 " + "".join(number + gap for number, gap in items)
    (_, _, (lead,), _), values, _ = scan(line.encode())
    if lead != Lead.IRREGULAR:
        numbers = read_numbers(split_at_number(plain(line.partition("%")[0]))[1], len(values))
        assert numbers.values[: len(values) if lead == Lead.NAMED_NUMBERS else None] == values.tolist()
        assert not numbers.doubt


def test_matching():
    assert (score("sparsegmres", "sparseminres"), score("fullgmres", "fullminres")) == (9, 7)
    assert resembles("Paramter", "parameter") and resembles("chisqrcutt", "chisqcut")
    assert not resembles("param", "parameter") and not resembles("chisquarecut", "chisqcut")
