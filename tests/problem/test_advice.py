"""A hint must cure the case that it is printed for."""

from pathlib import Path

import pytest

import tubegen
from tubegen.names import require_name

CART = (Path(__file__).parents[2] / "examples" / "cart.toml").read_text()


def refusal(tmp_path, text):
    (tmp_path / "cart.toml").write_text(text)
    with pytest.raises(tubegen.Error) as caught:
        tubegen.Problem.from_file(tmp_path / "cart.toml")
    return str(caught.value).partition("cart.toml: ")[2]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('output_names = ["y"]', "a problem has states and no outputs, so remove it"),
        ("control_horizon = 3", "each step of the horizon has its own action, so remove it"),
        ("Q = 1", "give one weight H"),
        ("N = 3", "remove it, since 'horizon' is given"),
        ("terminal_cost = 1", "remove it, or use one of: name, A,"),
        ("terminal_centre = 1", "write 'terminal_center'"),
        ("MaxTerminalRows = 1", "write 'max_terminal_rows'"),
        ("b = [0, None]", "for no bound write inf or -inf"),
        ('P = "C:\\models\\P.csv"', "use / in paths"),
    ],
)
def test_a_key_gets_its_own_advice(tmp_path, line, words):
    assert words in refusal(tmp_path, f"{line}\n{CART}")


def test_a_comment_draws_no_advice(tmp_path):
    assert refusal(tmp_path, "horizon = = 3 # True for 1. [m; s] \\").endswith("'")


@pytest.mark.parametrize(
    ("given", "known"),
    [
        ("T3", ["T1", "heater"]),
        ("tank_b", ["tank_a"]),
        ("outflow", ["inflow"]),
        ("levels", ["level", "leves"]),
    ],
)
def test_the_name_of_another_thing_is_not_suggested(given, known):
    with pytest.raises(tubegen.Error, match="use names from"):
        require_name("limits", given, known)


def test_a_block_that_does_not_exist_cannot_be_made_learnable(linear):
    with pytest.raises(tubegen.Error, match="no block has that name"):
        linear.update(Q=1)


@pytest.mark.parametrize(
    "text",
    [
        "a." * 1000 + "a = 1",
        "a." * 30_000 + "a = 1",
        "[" + "'a' . " * 30_000 + "a]",
        "A = { b = 1, " + '"a\\"".' * 30_000,
        "A = " + "{ a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200,
        "A = " + "[" * 100 + "]" * 100,
        "A = " + "[" * 30_000,
    ],
    ids=range(7),
)
def test_deep_nesting_is_refused_in_one_line(tmp_path, text):
    message = refusal(tmp_path, text)
    assert "nests more than 16" in message and len(message) < 100


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CART.replace("position = 1.0", "position = 1e308"), "scale the cost down"),
        (CART.split("[constraints")[0] + "constraints.state.upper = [1, [1, 2]]", "rows of equal length"),
    ],
    ids=("overflow", "ragged"),
)
def test_odd_numbers_are_refused(tmp_path, text, words):
    assert words in refusal(tmp_path, text)


def test_a_keyword_gets_the_advice_of_its_key():
    with pytest.raises(tubegen.Error, match="control_horizon is not an argument of Problem; each step"):
        tubegen.Problem(control_horizon=3)
