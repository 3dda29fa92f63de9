import contextlib
import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import localbayes as lbr

TOKENS = [
    *[
        "y",
        "x",
        "z",
        "1",
        "0",
        "2.5",
        "1e+3",
        "~",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "**",
        ",",
        "=",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        "'",
        '"',
        "`",
        ".",
        "\n",
        "é",
        "h",
        "span",
        "order",
        "by",
        "'cv'",
        "None",
        "auto",
    ],
    *(
        "local(",
        "start(",
        "fixed(",
        "nonlinear(",
        "Surv(",
        "cbind(",
        "I(",
        "offset(",
        "h=",
        "by=",
        " ",
        "`a b`",
    ),
]
PIECES = st.lists(st.sampled_from(TOKENS), max_size=6).map("".join)
NAMES = st.sampled_from(["x", "`wind speed`", "log(x + 1)", "a.b", "x^2", "class", "(t > 'a,b')"])
OPTIONS = st.sampled_from(
    [
        "",
        ", h=1e-3",
        ", h='30D', order=2",
        ", span=bw*2",
        ', by=g, kernel="tricube"',
        ", period=[24]",
    ]
)
TERMS = st.sampled_from(
    [
        "",
        " + start(a*b - 1)",
        " + z + C(g):w",
        " + start(nonlinear(a*x, a=-1), correction='taylor')",
        " + offset(log(n))",
        " + start(auto)",
    ]
)


def round_trip(text):
    spec = lbr.parse(text)
    assert lbr.parse(str(spec)) == spec
    assert hash(spec) == hash(lbr.parse(text))


@settings(max_examples=1500)
@given(
    st.one_of(
        st.text(max_size=30),
        PIECES,
        st.builds("y ~ local(x{}){}".format, PIECES, PIECES),
        st.builds("y ~ local(x) + start({})".format, PIECES),
    )
)
def test_any_text_gives_a_spec_that_parses_back_or_our_error(text):
    try:
        lbr.parse(text)
    except lbr.LocalBayesError:
        return
    round_trip(text)


@given(st.builds("{} ~ local({}{}){}".format, NAMES, NAMES, OPTIONS, TERMS))
def test_valid_formulas_parse_back(text):
    round_trip(text)


def test_the_spec_is_frozen_and_holds_the_parts():
    spec = lbr.parse(
        "cbind(a, n - a) ~ z + local(x, u, h=(1, 2), by=g) + start(x + x:u, correction='taylor')"
    )
    assert (spec.response.parts, spec.local.h, spec.start.body, spec.terms) == (
        ("a", "n - a"),
        (1, 2),
        "x + x:u",
        ("z",),
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.terms = ()


def test_parsing_evaluates_nothing(tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    for text in (
        f"{code} ~ local(x)",
        f"y ~ local(x, h={code})",
        f"y ~ local(x) + start(fixed({code}))",
    ):
        with contextlib.suppress(lbr.LocalBayesError):
            lbr.parse(text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "spot", "advice"),
    [
        ("y ~ local(x, hh=0.3)", "hh", "Did you mean 'h'"),
        ("y ~ local(x, degree=2)", "degree", "Did you mean 'order'"),
        ("y ~ s(x, k=5)", "s", "local(x)"),
        ("y ~ start(auto) + z", "auto", "needs a local(...)"),
        ("y ~ local(x) + start(x + x^2)", "x^2", "I(x**2)"),
        ("y ~ local(x, z) + local(z, x)", "local(z, x)", "given twice"),
        ("y ~ local(x) * g", "local", "by=g"),
        ("y ~ local(x, h=-1)", "-1", "positive"),
        ("y ~ local(x, h=1, span=1)", "span", "not both"),
        ("y ~ local(x, order=4)", "4", "0 to 3"),
        ("y ~ local(x, kernel='epa')", "'epa'", "'epanechnikov'"),
        ("y ~ local(wind speed)", "wind speed", "backticks"),
        ("y ~ local(x", "(", "never closed"),
        ("y ~ local(x) + start(2 + 3*x)", "2", "fixed("),
        ("y ~ local(a, b, c, d, e, f, g, i, j)", "j", "at most 8"),
    ],
)
def test_errors_underline_the_spot(text, spot, advice):
    with pytest.raises(lbr.LocalBayesError) as caught:
        lbr.parse(text)
    message, line, marks = str(caught.value).split("\n")
    assert advice in message
    assert "".join(char for char, mark in zip(line, marks) if mark == "^") == spot


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("y ~ local(x)" + " + z" * 5000, "10,000 characters"),
        ("y ~ local(" + "(" * 100 + "x" + ")" * 101, "30 deep"),
        ("y ~ local(x) + start(" + "*".join(f"v{k}" for k in range(40)) + ")", "500 terms"),
        ("y ~ local(x) + (a + b + c + d + e + f + g + i)^9", "more than 500"),
        ("y ~ local(" + "-" * 9000 + "x)", "not a valid expression"),
    ],
    ids=range(5),
)
def test_limits(text, reason):
    with pytest.raises(lbr.LocalBayesError, match=reason):
        lbr.parse(text)
