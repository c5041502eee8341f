import copy
import json
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tubegen
from cases import cart
from tubegen.plants import LinearPlant, linear_problem

STEPS = 260
LEARNERS = {
    "q": lambda mpc: tubegen.QLearning(
        mpc, tubegen.Decay(0.1, 100), seed=0, exploration=tubegen.DistanceExploration(np.array([0.3]), 0.5)
    ),
    "batch": lambda mpc: tubegen.QLearning(
        mpc,
        lambda step: 0.1,
        batch_size=7,
        method="gradient",
        design=tubegen.SafeDesign(
            max_vertices=8,
            bounds={"m": (0, [1, 1, 1, np.inf])},
            prior=tubegen.Polytope.box([0, 0], [0.01, 0.01]),
        ),
    ),
    "policy": lambda mpc: tubegen.PolicyGradient(mpc, seed=0, batch_size=40),
    "replay": lambda mpc: tubegen.ReplayLearning(mpc, budget=20),
}


def fresh(kind):
    return LEARNERS[kind](tubegen.compile(linear_problem()))


def train(kind, env=None, **options):
    return tubegen.train(fresh(kind), env or LinearPlant(), STEPS, seed=1, **options)


def assert_same_run(first, second):
    np.testing.assert_equal(first.parameters, second.parameters)
    np.testing.assert_array_equal(first.actions, second.actions)
    assert (first.parameters["m"][-1] != first.parameters["m"][130]).any()


def run_python(script, **environment):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    return subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True)


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_parameters(tmp_path):
    path = tmp_path / "run é.ckpt"
    killed = run_python(
        "import os, test_checkpoints as t\n"
        f"t.train('q', checkpoint={str(path)!r}, checkpoint_seconds=0.005,"
        " callback=lambda step, _: step == 200 and os.kill(os.getpid(), 9))"
    )
    assert killed.returncode == -9
    assert 0 < tubegen.load_checkpoint(path).steps <= 200
    assert_same_run(train("q", checkpoint=path), train("q"))


@pytest.mark.parametrize("kind", LEARNERS)
@pytest.mark.parametrize("by_signal", [True, False])
def test_ctrl_c_saves_a_checkpoint(kind, by_signal, tmp_path):
    class Interrupted(LinearPlant):
        def step(self, action):
            if self._time == 130 and by_signal:
                signal.raise_signal(signal.SIGINT)
            elif self._time == 130:
                raise KeyboardInterrupt
            return super().step(action)

    steps = []
    with pytest.raises(KeyboardInterrupt):
        train(kind, Interrupted(), checkpoint=tmp_path / "run")
    resumed = train(kind, checkpoint=tmp_path / "run", callback=lambda step, _: steps.append(step))
    assert steps[0] == 130 + by_signal
    assert_same_run(resumed, train(kind))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore:.*a function as a schedule")
@pytest.mark.parametrize("kind", LEARNERS)
def test_a_saved_or_copied_learner_goes_on_as_the_original(kind, tmp_path):
    learner = fresh(kind)
    tubegen.train(learner, LinearPlant(), 90, seed=0)
    learner.save(tmp_path / "saved")
    twins = [tubegen.load_checkpoint(tmp_path / "saved"), copy.deepcopy(learner)]
    twins += [pickle.loads(pickle.dumps(learner))] if kind != "batch" else []
    expected = tubegen.train(learner, LinearPlant(), STEPS, seed=1)
    for twin in twins:
        assert_same_run(tubegen.train(twin, LinearPlant(), STEPS, seed=1), expected)
        np.testing.assert_array_equal(twin.hull.vertices, learner.hull.vertices)


def test_a_pickle_opens_in_a_process_with_an_empty_cache(tmp_path):
    learner = fresh("q")
    tubegen.train(learner, LinearPlant(), 60, seed=0)
    (tmp_path / "learner").write_bytes(pickle.dumps(learner))
    done = run_python(
        f"import pickle; learner = pickle.load(open({str(tmp_path / 'learner')!r}, 'rb'))\n"
        "print(learner.act([0.9, 0], [1, 0, 0])[0], len(learner.hull.vertices))",
        TUBEGEN_CACHE_DIR=str(tmp_path / "cache"),
    )
    assert done.stdout.split() == [str(learner.act([0.9, 0], [1, 0, 0])[0]), str(len(learner.hull.vertices))]


@pytest.mark.parametrize("outlier", [0.03, 0.9])
def test_a_checkpoint_of_other_c_opens_by_its_parameters(outlier, tmp_path, monkeypatch):
    learner = tubegen.QLearning(tubegen.compile(cart(learn=["M", "h"])), samples=[[outlier, 0], [0, 0.01]])
    learner.observe([0.8, 0], [0], 0, [0.8, 0], [2, 0, 0])
    with monkeypatch.context() as patch:
        patch.setattr("tubegen.runtime.engine.Engine._layout", lambda mpc: "another release")
        learner.save(tmp_path / "saved")
    loaded = tubegen.load_checkpoint(tmp_path / "saved").mpc
    assert loaded.certified == learner.mpc.certified == (outlier < 0.1)
    np.testing.assert_equal(loaded.parameters, learner.mpc.parameters)
    np.testing.assert_allclose(loaded.tightening, learner.mpc.tightening)


def test_a_damaged_or_foreign_checkpoint_is_refused_by_name(tmp_path):
    path = tmp_path / "run.ckpt"
    train("q", checkpoint=path)
    good = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        assert all(archive.read(name).startswith((b"{", b"\x93NUMPY")) for name in archive.namelist())
    other = tubegen.QLearning(tubegen.compile(cart(learn=["m"])))
    for message, call in {
        "of another problem": lambda: tubegen.train(other, LinearPlant(), checkpoint=path),
        "another kind of learner": lambda: train("policy", checkpoint=path),
        "other settings": lambda: train("batch", checkpoint=path),
        "another seed": lambda: tubegen.train(fresh("q"), LinearPlant(), STEPS, seed=2, checkpoint=path),
        "does not repeat step 1": lambda: train("q", LinearPlant("held"), checkpoint=path),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
        assert path.read_bytes() == good
    flips = [good[:n] + bytes([good[n] ^ 4]) + good[n + 1 :] for n in (200, len(good) // 2)]
    for bad in [b"", b"notes", good[:-30], pickle.dumps({}), *flips]:
        path.write_bytes(bad)
        for call in (lambda: tubegen.load_checkpoint(path), lambda: train("q", checkpoint=path)):
            with pytest.raises(ValueError, match=r"run\.ckpt is not a tubegen checkpoint, or is damaged"):
                call()
        assert path.read_bytes() == bad
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("checkpoint.json", json.dumps({"kind": "tubegen checkpoint", "format": 3}))
    with pytest.raises(ValueError, match="upgrade tubegen"):
        other.save(path)


def trained(seed, step_size):
    learner = tubegen.QLearning(tubegen.compile(linear_problem()), step_size)
    tubegen.train(learner, LinearPlant("held"), 50, seed=seed)
    return learner


@pytest.fixture(params=["processes", "threads", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            yield client.get_executor()
    else:
        with ThreadPoolExecutor(2) as threads:
            yield threads if request.param == "threads" else None


def test_a_sweep_takes_any_executor_and_keeps_what_did_not_fail(executor):
    trials = tubegen.sweep(trained, {"seed": range(2), "step_size": [0.1, 7]}, executor)
    assert [trial.settings for trial in trials] == [
        {"seed": s, "step_size": a} for s in (0, 1) for a in (0.1, 7)
    ]
    for good, bad in (trials[:2], trials[2:]):
        np.testing.assert_equal(good.result.mpc.parameters, trained(**good.settings).mpc.parameters)
        assert bad.result is None and "step_size must be" in str(bad.error)
