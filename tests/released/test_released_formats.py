"""Each folder here holds what one release stored, and what that release made of it."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import tubegen
from tubegen.plants import LinearPlant

pytestmark = pytest.mark.parametrize(
    "release",
    [path.parent for path in Path(__file__).parent.glob("*/expected.json")],
    ids=lambda path: path.name,
)


def expected(release):
    return json.loads((release / "expected.json").read_text())


def assert_acts_as(mpc, release, kind):
    then = expected(release)
    np.testing.assert_allclose(mpc.act(then["state"], then["reference"]), then[kind]["action"], rtol=1e-8)
    np.testing.assert_allclose(mpc.tightening, then[kind]["tightening"], rtol=1e-8, atol=1e-14)


def test_a_problem_file_compiles_and_takes_the_blob(release):
    mpc = tubegen.compile(tubegen.Problem.from_file(release / "problem.toml"))
    assert_acts_as(mpc, release, "generated")
    mpc.load_blob(blob := (release / "learned.blob").read_bytes())
    assert_acts_as(mpc, release, "learned")
    assert mpc.to_blob() == blob


def test_a_folder_loads_learns_verifies_and_is_generated_again(release, tmp_path):
    shutil.unpack_archive(release / "folder.zip", tmp_path)
    folder = tmp_path / "stored"
    assert_acts_as(runpy.run_path(str(folder / "__init__.py"))["Controller"](), release, "generated")
    mpc = tubegen.load(folder)
    mpc.load_blob((release / "learned.blob").read_bytes())
    assert_acts_as(mpc, release, "learned")
    assert_acts_as(tubegen.load(tubegen.generate(mpc, folder)), release, "learned")
    learner = tubegen.QLearning(mpc, samples=expected(release)["hull"])
    tubegen.train(learner, LinearPlant(), 10, seed=0)
    assert learner.updates > 0 and tubegen.verify(mpc).ok
    searcher = tubegen.ReplayLearning(mpc, expected(release)["hull"], budget=20)
    tubegen.train(searcher, LinearPlant("held"), 100, seed=0)
    assert searcher.report.proposals == 1 and tubegen.verify(mpc).ok


def test_a_checkpoint_opens_whole(release):
    learner = tubegen.load_checkpoint(release / "run.ckpt")
    assert_acts_as(learner.mpc, release, "learned")
    assert learner.hull.vertices.tolist() == expected(release)["hull"]
    assert (learner.steps, learner.step_size, learner.exploration) == (
        30,
        tubegen.Decay(0.1, 50),
        tubegen.LinearExploration(0.1),
    )


def test_the_call_that_wrote_a_checkpoint_resumes_it(release, tmp_path):
    mpc = tubegen.compile(tubegen.Problem.from_file(release / "problem.toml"))
    options = {"exploration": tubegen.LinearExploration(0.1), "design": tubegen.SafeDesign(margin=0.001)}
    learner = tubegen.QLearning(mpc, tubegen.Decay(0.1, 50), LinearPlant().disturbances(20, 0), 0, **options)
    path = shutil.copy(release / "run.ckpt", tmp_path)
    history = tubegen.train(learner, LinearPlant("held"), 40, seed=0, checkpoint=path)
    assert history.costs[:30].tolist() == expected(release)["costs"]
    assert not (learner.report.is_guarded or tubegen.load_checkpoint(path).report.is_guarded)
    assert learner.steps == 40 and np.isfinite(history.costs).all()
