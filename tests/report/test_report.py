import base64
import copy
import itertools
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.spatial

import tubegen
from cases import as_problem, cart, random_data
from tubegen.report import projections
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.noise import inside

AWKWARD_NAMES = ["<script>alert(1)</script>", r"$\bad{$ --> 速度", '_"&amp;{{ 1 }}']


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def pictures(self):
        """The texts in each. Decoding fails for an address that leads elsewhere."""
        encoded = (address.removeprefix("data:image/svg+xml;base64,") for address in self.addresses)
        roots = (ElementTree.fromstring(base64.b64decode(text, validate=True)) for text in encoded)
        return [{element.text for element in root.findall(".//{*}text")} for root in roots]


def plant_of(problem):
    return ModelPlant(
        problem, inside(problem.blocks.W), problem, problem.terminal_center[0], problem.reference
    )


def test_names_stay_text_and_a_violation_is_stated(tmp_path):
    rows = tubegen.Constraints([[1, 0.1], [-1, 0]], [[0], [0]], [-1, -1], ["</td><b>\x01", "low"])
    problem = cart(
        state_names=AWKWARD_NAMES[:2], action_names=AWKWARD_NAMES[2:], constraints=rows, learn=["m"]
    )
    mpc = tubegen.compile(problem := problem.replace(reference=[1, 0, 0]))
    initial = copy.copy(mpc)
    history = tubegen.train(tubegen.QLearning(mpc), plant_of(problem), 2500, seed=0)
    history.next_states[7, 0] = -1.5
    page = Page(tubegen.write_html_report(tmp_path / "run.html", mpc, history, initial=initial))

    assert page.tags.isdisjoint({"script", "b", "link"})
    assert repr("</td><b>\x01") in page.texts and "0.5" not in page.texts and "-0.5" in page.texts
    assert "A constraint was broken in 1 of 2500 steps." in page.texts
    trajectories, tube, noise, learning, _ = page.pictures()
    assert {*AWKWARD_NAMES, "limit"} <= trajectories
    assert {"tube", "terminal set", "terminal set at first"} <= tube and {"W", "W at first"} <= noise
    assert "m: entries" in learning


@pytest.mark.parametrize("kind", ["scalar", "flat_disturbance", "no_terminal_set", "nominal"])
def test_any_shape_of_problem_is_drawn(kind, tmp_path):
    problem = (
        cart(constraints=None, disturbance=None) if kind == "nominal" else as_problem(random_data(kind, 0)[0])
    )
    mpc = tubegen.compile(problem)
    history = tubegen.simulate(mpc, plant_of(problem), 1 if kind == "nominal" else 50, seed=0)
    pictures = Page(tubegen.write_html_report(tmp_path / "run.html", mpc, history)).pictures()
    assert all(set(problem.state_names) <= texts for texts in pictures[:3])


def test_the_shadow_of_a_tube_is_qhulls():
    problem = as_problem(random_data("everything", 0)[0])
    points = np.random.default_rng(0).normal(size=(9, 4))
    plane, closed_loop = np.eye(4)[2:], problem.A - problem.B @ problem.K
    sums = np.array([plane @ (closed_loop @ v + w) for v, w in itertools.product(points, repeat=2)])
    by_vertices = tubegen.Polytope.from_vertices(points)
    for polytope in (by_vertices, tubegen.Polytope(by_vertices.M, by_vertices.m)):
        section = projections.tube_sections(problem, polytope, plane, 2)[2]
        assert scipy.spatial.ConvexHull(section).volume == pytest.approx(
            scipy.spatial.ConvexHull(sums).volume
        )
        np.testing.assert_allclose(section.max(axis=0), sums.max(axis=0))


def test_a_report_replaces_only_a_report(linear, tmp_path):
    history = tubegen.simulate(linear, plant_of(linear.problem), 3, seed=0)
    for _ in range(2):
        path = tubegen.write_html_report(tmp_path / "run.html", linear, history)
    path.write_text("mine")
    with pytest.raises(ValueError, match="not a tubegen report"):
        tubegen.write_html_report(path, linear, history)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
