from pathlib import Path

import numpy as np
import pytest

import tubegen

CART = (Path(__file__).parents[1] / "examples" / "cart.toml").read_text()
MODEL = CART[: CART.index("[constraints]")].replace('learn = ["M", "m"]', "")


def read(tmp_path, content):
    path = tmp_path / "problem.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tubegen.Problem.from_file(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_the_example(tmp_path, encoding):
    problem = read(tmp_path, CART.replace("\n", "\r\n").encode(encoding))
    assert (problem.name, problem.horizon, problem.discount, problem.learn) == ("cart", 20, 0.95, ("M", "m"))
    assert problem.B.tolist() == [[0.005], [0.1]]
    assert problem.constraints.c.tolist() == [-1, -2, -5] * 2
    assert problem.disturbance.m.tolist() == [0.02] * 4


def test_rows_facets_and_a_centre(tmp_path):
    tables = """
        terminal_center = { state = [0.1, 0], action = [0] }
        constraints = { C = [[1, 0]], D = [[0.5]], c = [-1], names = ["load ≤ 1"] }
        disturbance = { M = [[1, 0], [0, 1], [-1, -1]], m = [1, 2, 3] }
    """
    problem = read(tmp_path, MODEL + tables)
    assert problem.constraints.names == ("load ≤ 1",)
    assert problem.disturbance.m.tolist() == [1, 2, 3]
    assert problem.terminal_center[0].tolist() == [0.1, 0]


def test_vertices_and_one_sided_bounds(tmp_path):
    tables = "constraints.state.upper = [1, inf]\ndisturbance.vertices = [[0, 0], [1, 0], [0, 1]]"
    problem = read(tmp_path, MODEL + tables)
    assert problem.constraints.names == ("state[0] <= 1",)
    np.testing.assert_allclose(sorted(problem.disturbance.m), [0, 0, 0.5**0.5], atol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CART.replace("horizon", "horzion"), "unknown key 'horzion'; write 'horizon'"),
        (CART.replace("horizon = 20", ""), "lacks horizon"),
        (CART + "penalty = 10", "move it above the first"),
        (CART.replace("format = 1", "format = 2"), "upgrade tubegen"),
        (CART.replace("0.95", "0,95"), r"not valid TOML.*line 9"),
        (CART.replace("0.005", "nan"), r"B\[0, 0\] is NaN"),
        (CART + "m = [1]", "exactly one of"),
        (("# é\n" + CART).encode("cp1252"), "line 1 is not UTF-8"),
    ],
    ids=lambda value: "" if len(value) > 100 else value,
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        read(tmp_path, content)
