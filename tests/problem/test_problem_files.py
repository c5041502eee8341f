import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tubegen
from tools import ROOT
from tubegen.problem.problem import restored
from tubegen.problem.stored import StoredProblem

CART = (ROOT / "examples" / "cart.toml").read_text()
MODEL = CART[: CART.index("[constraints.bounds]")].replace('learn = ["M", "m"]', "")


def read(tmp_path, content):
    path = tmp_path / "problem.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tubegen.Problem.from_file(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be"])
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
    assert problem.constraints.names == ("position <= 1",)
    np.testing.assert_allclose(sorted(problem.disturbance.m), [0, 0, 0.5**0.5], atol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CART.replace("horizon", "horzion"), "unknown key 'horzion'; write 'horizon'"),
        (CART.replace("horizon = 20", ""), "lacks horizon"),
        (CART + "penalty = 10", "move it above the first"),
        (CART.replace("format = 1", "format = 2"), "upgrade tubegen"),
        (CART.replace("0.95", "0,95"), r"not valid TOML.*line 13.*decimal point"),
        (CART.replace("0.005", "nan"), r"B\[0, 0\] is NaN"),
        (CART + "m = [1]", "exactly one of"),
        (
            CART.replace("speed", "é").encode("cp1252").replace(b"\n\xe9", b"\n#").replace(b"\xe9 =", b"x ="),
            "line 4 is not UTF-8",
        ),
        (CART.replace('"cart"', '"表"').encode("cp932"), "line 3 is not UTF-8"),
        (CART.replace("continuous = false", ""), "add continuous = true"),
        (CART.replace("false", "true").replace("sampling_time = 0.1", ""), "give sampling_time"),
        (CART.replace("\nspeed", "\nSped"), "unknown name 'Sped'; write 'speed'"),
        (CART.replace("lower = -2.0", "lower = 3"), "no value of speed lies"),
        (CART.replace('"force"', '"speed"'), "'speed' names 2"),
        (CART.replace("[-0.02, -0.02]", "{ speed = -1 }"), "disturbance.lower lacks position"),
        (CART.replace("[[0.005], [0.1]]", "[0.005; 0.1]"), r"write a matrix as \[\["),
        (CART.replace("[[0.005], [0.1]]", '"B.csv"'), "B.csv: no such file"),
        (CART.replace("[[0.005], [0.1]]", '"print(1)"'), "B is the text"),
        (CART + "[[constraints.rows]]\nname = 'a'\nterms = { speed = 1 }", "needs a finite"),
    ],
    ids=lambda value: "" if len(value) > 100 else value,
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        read(tmp_path, content)


def test_a_file_without_names_and_with_a_legacy_comment(tmp_path):
    text = """# é
        name = "old"
        A = 0.5
        B = 1
        H = [[1, 0], [0, 2]]
        horizon = 3
        constraints = { state = { upper = [1] }, action = { lower = -5, upper = 5 } }
    """
    problem = read(tmp_path, text.encode("cp1252"))
    assert problem.constraints.names == ("state[0] <= 1", "action[0] <= 5", "action[0] >= -5")


def test_rows_and_vectors_by_name(tmp_path):
    tables = """
        reference = { speed = 3 }
        constraints.bounds.force.upper = 5
        constraints.rows = [{ name = "load", terms = { force = 2, position = 1 }, lower = -3, upper = 4 }]
    """
    problem = read(tmp_path, MODEL + tables)
    rows = problem.constraints
    assert rows.names == ("force <= 5", "load (upper)", "load (lower)")
    assert np.column_stack([rows.C, rows.D, rows.c]).tolist() == [
        [0, 0, 1, -5],
        [1, 0, 2, -4],
        [-1, 0, -2, -3],
    ]
    assert problem.reference.tolist() == [0, 3, 0]
    assert problem.H.tolist() == np.diag([1, 0.1, 0.01]).tolist()


def test_names_are_stored_and_renaming_reaches_the_bounds(tmp_path):
    stored = restored(StoredProblem.from_json(StoredProblem.of(read(tmp_path, CART)).to_json()))
    assert (stored.state_names, stored.action_names) == (("position", "speed"), ("force",))
    renamed = stored.replace(state_names=["x 1", "v"])
    assert renamed.constraints.names[:3] == ("x 1 <= 1", "v <= 2", "force <= 5")


A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def with_files(tmp_path, a, b):
    text = CART.replace("[[1.0, 0.1], [0.0, 1.0]]", f'"{a}"').replace("[[0.005], [0.1]]", f'"{b}"')
    return read(tmp_path, text)


@pytest.mark.parametrize(
    "sources",
    [("A.npy", "B.npy"), ("m.npz", "m.npz:input"), ("m.mat:Ad", "m.mat"), ("m.mat:sparse", "m.mat")],
)
def test_binary_matrices(tmp_path, sources):
    np.save(tmp_path / "A.npy", np.asfortranarray(A))
    np.save(tmp_path / "B.npy", B.ravel())
    np.savez_compressed(tmp_path / "m.npz", A=A, input=B)
    scipy.io.savemat(tmp_path / "m.mat", {"Ad": A, "B": B, "sparse": scipy.sparse.csc_matrix(A)})
    problem = with_files(tmp_path, *sources)
    assert (problem.A.tolist(), problem.B.tolist()) == (A.tolist(), B.tolist())


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("1,0.1\n0,1\n", "0.005\n0.1"),
        ("1;0,1\r\n0;1\r\n;\r\n", "0,005\r\n0,1\r\n"),
        ("% from MATLAB\n  1.0e+00   1.0D-01\n  0 1\n", "5e-3,0.1"),
        ("Model 2\n\n\tposition\tspeed\nposition\t1\t0,1\nspeed\t0\t1\n", "force\n5,0E-3\n0,1\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_matrices(tmp_path, a, b, encoding):
    (tmp_path / "A.csv").write_bytes(a.encode(encoding))
    (tmp_path / "B.csv").write_bytes(b.encode(encoding))
    problem = with_files(tmp_path, "A.csv", "B.csv")
    assert (problem.A.tolist(), problem.B.tolist()) == (A.tolist(), B.tolist())


@pytest.mark.parametrize(
    ("file", "write", "message"),
    [
        ("A.csv", b"1,\n0,1", "line 2 has 2 entries"),
        ("A.csv", b"#DIV/0!,0.1\n0,1", "line 1, column 1: '#DIV/0!'"),
        ("A.csv", b"about 0.5\n0.1", "line 1, column 1: 'about 0.5'"),
        ("A.csv", b"1;1,234\n0;1", "'1,234' may mean 1.234 or 1234"),
        ("A.csv", b"speed,position\n1,0\n0.1,1", "the problem's order"),
        ("A.mat", b"MATLAB 7.3 MAT-file" + bytes(600), "v7.3.*-v7"),
        ("A.mat", b"# Created by Octave" * 20, "is not a .mat file"),
        ("A.npz", b"PK", "is damaged"),
        ("A.npy", lambda path: np.save(path, np.array([print])), "an object"),
        ("A.npy", lambda path: np.save(path, A * 1j), "complex"),
        ("A.npz", lambda path: np.savez(path, Ad=A), "no variable 'A'.*one of: Ad"),
        ("A.npz", lambda path: np.savez_compressed(path, A=np.zeros((1500, 1500), bool)), "too many"),
        ("A.mat", lambda path: scipy.io.savemat(path, {"A": {"field": A}}), "a structure"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_matrix_file(tmp_path, file, write, message):
    write(tmp_path / file) if callable(write) else (tmp_path / file).write_bytes(write)
    with pytest.raises(tubegen.Error, match=f"problem.toml: A: .*{file}: .*{message}"):
        with_files(tmp_path, file, file)


@pytest.mark.parametrize("seed", range(24))
def test_a_written_problem_reads_back_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)
    texts = ['a"b\\', "x = 1 # [y]", "Höhe 🚀", "1.5", "name", "A.csv", "'''"]
    names = [str(name) for name in rng.permutation(texts)]
    rows = tubegen.Constraints(
        rng.normal(size=(3, 2)) * [[1], [0], [1]],
        [[1], [0], [0]],
        [-1, -2, 0],
        ["a\n[b]\x7f\0", "", names[3]],
    )
    bounds = tubegen.Constraints.bounds(state=([0, -np.inf], [1e-7, 1e22]), action=(-1 / 3, np.inf))
    sets = [
        None,
        tubegen.Polytope.box([-1, 0], [1, 0]),
        tubegen.Polytope([[1, 0], [0, 1], [-1, -1]], [1, 2, 3]),
    ]
    problem = tubegen.Problem(
        name="p",
        A=rng.normal(size=(2, 2)),
        B=rng.normal(size=(2, 1)),
        H=np.eye(3),
        horizon=5,
        state_names=names[:2] if seed % 5 else None,
        action_names=names[2:3],
        constraints=[None, rows, bounds][seed % 3],
        disturbance=[*sets, tubegen.Polytope.from_vertices(rng.normal(size=(4, 2)))][seed % 4],
    )
    if seed >= 12:
        problem = problem.replace(
            P=np.zeros((2, 2)),
            b=[0, 1],
            sampling_time=0.2,
            terminal_center=([1, 2], [3]),
            initial_offset=2.5,
            K=problem.K * 1.0001,
            terminal_set=False,
            learn=["h"],
            max_terminal_rows=9,
        )
    path = problem.to_file(tmp_path / "p.toml")
    assert StoredProblem.of(tubegen.Problem.from_file(path)).to_json() == StoredProblem.of(problem).to_json()
    with pytest.raises(tubegen.Error, match="exists"):
        problem.replace(name="other").to_file(path)
    assert tubegen.Problem.from_file(path).name == "p"


def test_parameters_are_not_silently_frozen(tmp_path):
    problem = read(tmp_path, CART).replace(b=[tubegen.parameter("drift", 0.0), 0])
    with pytest.raises(tubegen.Error, match=r"cannot hold parameters \(drift\)"):
        problem.to_file(tmp_path / "out.toml")
    assert not (tmp_path / "out.toml").exists()
