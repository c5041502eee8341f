"""Each ordinary way to type an array gives what the plain, dense one gives."""

import copy

import casadi as ca
import numpy as np
import pytest
import scipy.sparse

import tubegen
from cases import cart
from tubegen import Constraints, Polytope
from tubegen.problem.stored import StoredProblem

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


class Frame:
    """What tubegen sees of a data frame of pandas. Its labels are numbers, unless they are given."""

    def __init__(self, rows, columns=None):
        self.rows = np.array(rows, dtype=float, ndmin=2)
        self.shape, self.columns = self.rows.shape, columns or list(range(self.rows.shape[1]))

    def __array__(self, dtype=None, copy=None):
        return self.rows

    def __iter__(self):
        return iter(self.columns)

    def keys(self):
        return self.columns

    def items(self):
        return zip(self.columns, self.rows.T, strict=True)

    def get(self, label):
        return dict(self.items()).get(label)


def is_vector(value):
    return np.size(value) in np.shape(value)


FORMS = {
    "sparse array": lambda value: scipy.sparse.csr_array(np.atleast_2d(value)),
    "sparse matrix": lambda value: scipy.sparse.coo_matrix(np.atleast_2d(value)),
    "sparse dictionary": lambda value: scipy.sparse.dok_array(np.atleast_2d(value)),
    "numpy.matrix": np.matrix,
    "DM": lambda value: ca.sparsify(ca.DM(value)),
    "frame": Frame,
    "flat": lambda value: np.ravel(value) if is_vector(value) else value,
    "column": lambda value: np.reshape(value, (-1, 1)) if is_vector(value) else value,
    "list of columns": lambda value: (
        [np.reshape(row, (-1, 1)) for row in value] if np.ndim(value) == 2 else value
    ),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def plain(value):
    return value


def stated(problem):
    return StoredProblem.of(problem).to_json()


@forms
def test_a_problem(form):
    def problem(form):
        arrays = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "H": np.diag([1, 0.1, 0.01]), "K": [[7, 4]]}
        arrays |= {"b": [0, 0.01], "Bw": [[0.5], [1]], "reference": [0.5, 0, 0]}
        return cart(
            **{name: form(value) for name, value in arrays.items()},
            constraints=Constraints.bounds((form([-1, -2]), form([1, np.inf])), (form([-5]), 5)),
            disturbance=Polytope.box(form([-0.01]), form([0.01])),
            terminal_center=(form([0.1, 0]), form([0])),
        )

    assert stated(problem(form)) == stated(problem(plain))


@forms
def test_rows_facets_and_transitions(form):
    rows = Constraints(form([[1, 0], [0, 2]]), form([[0], [3]]), form([-1, -2]))
    assert np.column_stack([rows.rows, rows.c]).tolist() == [[1, 0, 0, -1], [0, 2, 3, -2]]
    assert Polytope(form([[1, 0], [0, 2]]), form([1, 2])).m.tolist() == [1, 2]
    assert Constraints.bounds(state=form([[-1, -2], [3, 4]])).c.tolist() == [-3, -4, -1, -2]
    steps = tubegen.Transitions(form([[1, 2], [3, 4]]), form([[5], [6]]), form([[3, 4], [7, 8]]))
    assert np.hstack([steps.states, steps.actions]).tolist() == [[1, 2, 5], [3, 4, 6]]


@forms
def test_the_calls_of_a_controller(form, linear, tmp_path):
    def results(form):
        mpc, s, r = copy.copy(linear), form([0.3, 0.1]), form([0.5, 0, 0])
        found = [mpc.act(s, r), mpc.act(s, (form([0.5, 0]), form([0]))), mpc.solve(s, r, form([1])).value]
        found.append(mpc.act(s, form([[0.5, 0, 0], [0.6, 0, 0]])))
        found.append(mpc.solve_batch(form([[0, 0], [0.1, 0]]), form([[0.5, 0, 0], [0.6, 0, 0]])).action)
        found += [mpc.explore(s, r, target=form([1])), mpc.value_gradient(s, r), mpc.policy_jacobian(s, r)]
        mpc.update(M=form(mpc.parameters["M"]), m=form([0.01, 0.02, 0.01, 0.02]))
        mpc.cover(form([0.015, 0]))
        design = tubegen.SafeDesign(bounds={"m": (None, form([1, 1, 1, 1]))}, margin=form([0.001, 0]))
        learner = tubegen.QLearning(mpc, samples=form([[0.01, 0], [0, 0.01]]), design=design)
        found.append(learner.observe(s, form([1]), 1.0, form([0.36, 0.2]), r))
        learner.save(tmp_path / "saved")
        return found, mpc.parameters

    np.testing.assert_equal(results(form), results(plain))


@forms
def test_a_loop(form):
    def arguments(form):
        plant = tubegen.Plant(
            form(np.diag([0.5, 0.8])),
            form([[1], [0.5]]),
            form(np.eye(2)),
            noise=form([0.1, 0.2]),
            operating_point=(form([1]), form([2, 3])),
        )
        limits = {"output_limits": (form([-5, -6]), form([7, 8])), "input_limits": form([[-9], [9]])}
        loop = tubegen.Loop(
            name="tanks",
            plant=plant,
            horizon=2,
            output_weights=form([1, 2]),
            move_weights=form([1]),
            **limits,
        )
        predicted = plant.predict(form([[1], [2], [3]]), form([[2, 3], [2, 4], [3, 4]]))
        return plant.B, plant.noise.m, loop.output_weights, loop.output_limits, loop.input_limits, predicted

    np.testing.assert_equal(arguments(form), arguments(plain))


def test_limits_in_a_frame_go_by_their_labels():
    plant = tubegen.Plant(np.eye(2) / 2, [1, 2], np.eye(2))
    for frame in (Frame([[-2, -1], [4, 3]], ["y2", "y1"]), Frame([[3, -1], [4, -2]], ["upper", "lower"])):
        loop = tubegen.Loop(
            name="a", plant=plant, horizon=2, output_weights=1, move_weights=1, output_limits=frame
        )
        assert loop.output_limits.tolist() == [[-1, -2], [3, 4]]


def test_none_is_no_bound():
    for upper in ([1, None], np.array([1, None]), [[1], [None]], [ca.DM(1), None]):
        bounds = Constraints.bounds(state=(None, upper), action={"lower": -5})
        assert cart(constraints=bounds).constraints.names == ("state[0] <= 1", "action[0] >= -5")
    mass = tubegen.parameter("mass", 1, None, 2)
    assert cart(B=[0.005 / mass, 0.1]).blocks.parameters["mass"].lower == -np.inf


def test_a_flat_matrix_is_read_by_what_goes_with_it():
    assert Constraints([1, 2], 3, -1).rows.tolist() == [[1, 2, 3]]
    assert Constraints([1, 2], [3, 4], [-1, -1]).rows.tolist() == [[1, 3], [2, 4]]
    assert Polytope([1, -1], [2, 3]).M.tolist() == [[1], [-1]]
    assert Polytope.box(0, [1, 2]).m.tolist() == [1, 2, 0, 0]
    assert tubegen.Transitions([1, 2], 3, [4, 5]).states.tolist() == [[1, 2]]
    assert cart(reference=[1, 0, np.array([2])]).reference.tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Polytope.from_vertices([-1, 1]), "may be one row or one column"),
        (lambda: tubegen.Transitions([1, 2], [3, 4], [5, 6]), "may be one row or one column"),
        (lambda: Polytope.box([0, None], [1, 1]), r"unbounded; make lower\[1\]"),
        (
            lambda: Constraints.bounds((np.zeros((10, 2)), np.ones((10, 2)))),
            r"\(10, 2\), but bounds cannot differ",
        ),
        (lambda: Constraints.bounds(np.tile([0, 1], (10, 1))), r"\(10, 2\).*transpose it"),
        (lambda: Constraints.bounds([(-1, 1), (-2, 2)]), "all lower bounds, all upper bounds"),
        (lambda: Constraints.bounds([(-1, 1), (-1, 1)]), "all lower bounds, all upper bounds"),
        (lambda: Constraints.bounds({-1, 1}), "must be a pair"),
        (lambda: cart(b=[0, None]), "and not None"),
        (lambda: cart(K=[[1 + 0j, 1]]), "and not complex ones"),
        (lambda: cart(b=["0", "1"]), "and not text"),
        (lambda: cart(A=scipy.sparse.coo_array((10**6, 10**6))), "A: 1000000000000 entries are too many"),
        (lambda: cart(B=np.ones((3, 2))), r"B has shape \(3, 2\)"),
        (lambda: cart(horizon=20.0), "Write it as 20$"),
    ],
)
def test_a_refusal_has_the_real_cause(make, words):
    with pytest.raises(tubegen.Error, match=words):
        make()
