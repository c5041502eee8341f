"""The cap on the hull, the margin around it, and the prior set."""

import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data
from driving import DIAMOND, NOISE, drive, learner_for

DIRECTIONS = np.column_stack([np.cos(np.arange(60)), np.sin(np.arange(60))])
TRIANGLE = np.array([[0.012, 0], [-0.002, 0.006], [0, -0.008]])


def reach(polytope):
    return polytope.support_function()(DIRECTIONS)


@pytest.mark.parametrize("learn", [["M", "m"], ["A", "b", "M", "m"]], ids="+".join)
def test_a_capped_hull_still_covers_every_sample(learn):
    data, steady = random_data("large", 0)
    mpc, rng = tubegen.compile(as_problem(data, learn=learn, discount=0.9)), np.random.default_rng(0)
    learner = tubegen.QLearning(
        mpc, 0.2, design=tubegen.SafeDesign(max_vertices=20), method="gradient", guard=False
    )
    state, reference, rows, first = steady[:9], steady + 3, [], mpc.tightening
    for _ in range(150):
        action = learner.act(state, reference)
        following = (
            data["A"] @ state + data["B"] @ action + data["b"] + rng.uniform(-1, 1, 9) * data["m"].min()
        )
        learner.observe(state, action, 0, following, reference)  # so low a cost presses W onto the samples
        rows.append([*state, *action, *following])
        state, model, disturbance = following, data | mpc.parameters, mpc.disturbance
        stages, next_states = np.hsplit(np.array(rows), [12])
        w = next_states - stages @ np.hstack([model["A"], model["B"]]).T - model["b"]
        assert (w @ disturbance.M.T <= disturbance.m).all()
    assert len(learner.hull.vertices) <= 20 and learner.hull.samples == 150
    assert learner.updates > 50 and (mpc.tightening != first).any()
    envelope = learner.hull.envelope
    assert ((np.array(rows) if "A" in learn else w) @ envelope.M.T <= envelope.m + 1e-12).all()


def test_a_cap_costs_little_room_where_the_samples_fill_a_box():
    costs = []
    for design in (None, tubegen.SafeDesign(max_vertices=4)):
        learner = learner_for(["M", "m"], design=design)
        drive(learner, 300)
        costs.append(learner.mpc.tightening[1, 0])
    assert costs[1] == pytest.approx(costs[0], rel=0.1)


@pytest.mark.parametrize("learn", [["M", "m"], ["vertices"]], ids="+".join)
@pytest.mark.parametrize(
    ("design", "least_reach"),
    [
        (tubegen.SafeDesign(margin=[0.003, 0.001]), np.abs(DIRECTIONS) @ [NOISE + 0.003, NOISE + 0.001]),
        (tubegen.SafeDesign(prior=tubegen.Polytope.box([0, 0], [0.025, 0.001])), None),
        (tubegen.SafeDesign(prior=tubegen.Polytope.from_vertices(TRIANGLE)), None),
        (
            tubegen.SafeDesign(prior=tubegen.Polytope([[1, 1], [-1, -1], [1, 0], [-1, 0]], [0, 0, 0.011, 0])),
            None,
        ),
    ],
    ids=["margin", "box", "vertices", "flat facets"],
)
def test_w_always_holds_the_margin_and_the_prior(learn, design, least_reach):
    least = reach(design.prior) if least_reach is None else least_reach
    learner = learner_for(
        learn, 0.3, cart(discount=0.9, disturbance=tubegen.Polytope.from_vertices(DIAMOND)), design=design
    )

    def check(rows):
        assert len(rows) % 10 or (reach(learner.mpc.disturbance) >= least - 1e-14).all()

    drive(learner, 150, check)
    assert (reach(learner.mpc.disturbance) - least).min() < 1e-3, "the set must press on it"
