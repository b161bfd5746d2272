"""Formulas: what they mean, what is refused, and the walks and means that they give."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.model.formulas import DEEPEST, FUNCTIONS, LONGEST, parse_formulas, values_of
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

FREE, PLANE = {"shape": "free"}, {"shape": "free", "dimensions": 2}


def value(text, x=(0.5, -2.0), t=3.0):
    return float(values_of(parse_formulas([text], len(x)), x, t)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("4*x - 4*x^3", 1.5),
        ("-y^2", -4),
        ("2^3^2", 512),
        ("y**-3 + x^0", 0.875),
        ("t^2.5", 3**2.5),
        ("1 - x - y/4/2", 0.75),
        ("r", math.hypot(0.5, 2)),
        ("(x < 1) + 2*(y >= 0) + 4*(0 < x <= t) + 8*(y < x < 0) + 16*(t == 3)", 21),
        ("cos(pi) + ln(e) + .5e1", 5),
        (" max(x, y)\n + mod(y, t)*abs(y) ", 2.5),
        ("atan2(y, x)", math.atan2(-2, 0.5)),
    ],
)
def test_what_a_formula_means(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("x^2 + x^3 + k*x", "k", "k is unknown"),
        ("x^2 + z", "z", "the names are x, y, r, t"),
        ("x^2 + exq(x)", "exq", "did you mean exp"),
        ("x^2 + 4x", "4x", "with *"),
        ("x^2 + 2(x + 1)", "(", "with *"),
        ("x^2 + sin(x", "(", "never closed"),
        ("x^2 + min(x)", "min", "takes 2 arguments"),
        ("x^2 − 1", "−", "not allowed"),
        ("x + 1/(2 - 2)", "1/", "not a finite"),
        ("x + 1e999", "1e", "not a finite"),
        ("1 + x.real", "x", "not allowed"),
        ("1 + (x if y else 2)", "x", "not allowed"),
        ("__import__(x)", "_", "no function"),
        ("2*np.sin(t)", "n", "name alone"),
        ("x = 0", "=", "=="),
        ("x > 0 and y > 0", "a", "for and"),
        ("1 + 0,5*x", ",", "with a point"),
        ("x + 2j", "2", "not allowed"),
        ("x + True", "T", "not allowed"),
        ("x + ...", ".", "not allowed"),
    ],
)
def test_an_error_points_at_its_place(text, place, words):
    with pytest.raises(BadKeyError) as caught:
        value(text)
    message, shown, pointer = caught.value.message.split("\n")
    assert words in message
    assert f"character {text.index(place) + 1}," in message
    assert shown[pointer.index("^") :].startswith(place)


def test_the_case_is_named_on_the_line_of_the_problem():
    swept = Deck(deck(sweep={"force.formula": ["x", "foo(x)"]}))
    with pytest.raises(InputError, match=r"no function foo.*\(in case .*\n.*\n *\^$"):
        swept.validate([0, 1], pilot=False)


def test_length_and_depth_are_limited():
    assert value("-" * DEEPEST + "x") == value("x" + " " * (LONGEST - 3) + "+0") == 0.5
    for text in ("-" * 999 + "x", "(" * 400 + "x" + ")" * 400, "x" + "+1" * 400, "x^" * 400 + "x"):
        with pytest.raises(BadKeyError, match="nested"):
            value(text)
    with pytest.raises(BadKeyError, match="characters"):
        value("x+" * 10**6 + "x")


TOKENS = [*"xyzrte0129.,+-*/^()<>=! _'\0é", "**", "pi", "1e308", "lambda", "not ", "9^9^9", "()"]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(TOKENS) | st.sampled_from([f"{f}(" for f in FUNCTIONS])))
def test_any_text_has_a_value_or_a_clear_error(tokens):
    text = "".join(tokens)
    text += ")" * (text.count("(") - text.count(")"))
    try:
        Deck(deck(force={"formula": text}, measure={"average": {"formula": text}})).case(0)
    except InputError as error:
        message = str(error)
    else:
        message = f"force.formula is {value(text, (0.5,))}"
    assert message.startswith("force.formula")


def test_a_force_needs_a_formula_for_each_axis_and_every_step():
    with pytest.raises(InputError, match="each of the 2 axes"):
        Deck(deck(domain=PLANE, force={"formula": "-x"})).case(0)
    with pytest.raises(InputError, match=r"force\.formula.*none can be skipped"):
        Deck(deck(force={"formula": "-x"}, adaptive={})).case(0)


def test_a_force_must_have_a_value_at_the_start():
    with pytest.raises(InputError, match="where the particles start"):
        Deck(deck(force={"formula": "-x/r"})).validate([0])


@pytest.mark.slow
def test_a_walk_and_its_mean_follow_a_plain_loop():
    """The mean has every operation, so that each is compiled as Python computes it."""
    arguments = {name: "(2 + x^2)" if "cosh" in name else "(0.5 + sin(x)/3)" for name in FUNCTIONS}
    arguments |= dict.fromkeys(("hypot", "atan2", "min", "max", "mod", "pow"), "(r, t + 0.5)")
    every = "+".join(name + arguments[name] for name in FUNCTIONS if not name.startswith("arc"))
    every += "+(x<y)+(x<=0)+(x>1)+(y>=1)+(t==1)+(t!=2)+1/(t+1)"
    tables = deck(
        3,
        300,
        domain=PLANE,
        noise={"dt": 0.25, "sigma": 0.5},
        force={"formula": ["sin(t) - y - x^3/9", "x - y*r/8"], "drift": [0.1, 0]},
        measure={"trajectories": {}, "average": {"formula": every}},
    )
    result = simulate(tables, window=37)
    free = {**tables, "force": {}, "measure": {"trajectories": {}}}
    kicks = np.diff(simulate(free)["trajectories"].position, axis=1)
    paths = np.zeros((3, 301, 2))
    for n in range(300):
        x, y = paths[:, n].T
        force = np.transpose([np.sin(n / 4) - y - x**3 / 9 + 0.1, x - y * np.hypot(x, y) / 8])
        paths[:, n + 1] = paths[:, n] + kicks[:, n] + force / 4
    np.testing.assert_allclose(result["trajectories"].position, paths, atol=1e-7)
    mean = result["average"]["mean"]
    x = tuple(result["trajectories"].position.values[:, mean.step].transpose(2, 0, 1))
    (values,) = values_of(parse_formulas([every], 2), x, mean.step.values / 4)
    np.testing.assert_allclose(mean, values.mean(axis=0), rtol=1e-12)


@pytest.mark.slow
def test_a_double_well_has_boltzmanns_moments():
    """At α = 1 the density is exp(−U/K), up to the order of dt."""
    tables = deck(
        2048,
        20_000,
        1.0,
        FREE,
        noise={"dt": 0.0005, "k": 1},
        force={"formula": "4*x - 4*x^3"},
        measure={"moments": {"times": ["100%"]}},
    )
    moments, x = simulate(tables)["moments"], np.linspace(-4, 4, 2001)
    expected = np.average(x**2, weights=np.exp(2 * x**2 - x**4))
    assert_within_errors(moments.mean_square, expected, moments.mean_square_error)


@pytest.mark.slow
@pytest.mark.parametrize("adaptive", [{}, {"adaptive": {}}], ids=["fixed", "adaptive"])
def test_a_mean_has_its_known_value_or_counts_where_it_has_none(adaptive):
    steps = 2**40 if adaptive else 256
    measure = {"average": {"formula": "sqrt(x + 1e30*(t > 1))*0 + x^4/t^3.2"}}
    result = simulate(deck(2048, steps, domain=FREE, measure=measure, **adaptive))["average"]
    assert_within_errors(result["mean"][1:], 3, result.mean_error[1:], errors=5.5)
    assert np.isnan(result["mean"][0])
    assert not result.undefined[1:].any()
    assert_within_errors(result.undefined[0], 1024, math.sqrt(512))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["circulant", "stream"])
def test_nan_does_not_pass_for_a_step_into_a_wall(method):
    """It is NaN for one step only, after which the walk could go on unnoticed."""
    tables = deck(8, noise={"method": method}, force={"formula": "0/(t - 50)"})
    with pytest.raises(InputError, match=r"force\.formula.*NaN"):
        simulate(tables)


@pytest.mark.slow
def test_a_force_that_fails_leaves_a_good_checkpoint(tmp_path):
    measure = {"moments": {"times": [100, 30_000]}}
    tables = deck(2, 2**17, force={"formula": "0/(t - 100000)"}, measure=measure)
    save(tables, tmp_path / "d.toml")
    for _ in range(2):
        assert "force.formula" in cli("run", "d.toml", cwd=tmp_path, ranks=2, status=2).stderr
        assert 0.5 < rfbm_hpc.open_result(tmp_path / "d.h5").fraction < 100_000 / 2**17
    simulate({**tables, "force": {}}, tmp_path / "plain.h5")
    assert_same_bits(tmp_path / "d.h5", tmp_path / "plain.h5")
