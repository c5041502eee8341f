"""Every way to keep a controller keeps an enlarged W, and a loop's changed limits."""

import copy
import dataclasses
import io
import pickle

import numpy as np
import pytest

import tubegen
from cases import cart
from environments import tank_loop

pytestmark = pytest.mark.usefixtures("unoptimised")

DIAMOND = tubegen.Polytope.from_vertices(0.02 * np.vstack([np.eye(2), -np.eye(2)]))
STATED = {
    "fixed": lambda: cart(learn=["h"]),
    "vertices": lambda: cart(disturbance=DIAMOND),
    "learned": lambda: cart(learn=["M", "m"]),
    "loop": tank_loop,
}


@pytest.fixture(scope="module", params=STATED)
def fresh(request):
    return tubegen.compile(STATED[request.param]())


def changed(fresh, size=0.03):
    mpc = copy.copy(fresh)
    if isinstance(mpc, tubegen.LoopController):
        mpc.set_limits(output=(-0.8, 1.5), move=0.4)
    mpc.cover(np.full(mpc.disturbance.dimension, size))
    return mpc


def design(mpc):
    return mpc.disturbance.stated, mpc.certified, mpc.tightening, getattr(mpc, "limits", None)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def by_another_build(mpc, path):
    """A checkpoint whose workspace is of no use here."""
    saved = tubegen.QLearning(mpc, 0.0).to_checkpoint()
    dataclasses.replace(saved, controller=dataclasses.replace(saved.controller, layout="")).write(path)
    return tubegen.load_checkpoint(path).mpc


def test_copies_pickles_and_checkpoints(fresh, tmp_path):
    mpc = changed(fresh)
    assert mpc.certified and (mpc.tightening > fresh.tightening).any()
    learner = tubegen.QLearning(mpc, 0.0)
    learner.save(tmp_path / "run.ckpt")
    for twin in (
        copy.deepcopy(mpc),
        pickled(mpc),
        copy.deepcopy(learner).mpc,
        pickled(learner).mpc,
        tubegen.load_checkpoint(tmp_path / "run.ckpt").mpc,
        by_another_build(mpc, tmp_path / "other.ckpt"),
    ):
        np.testing.assert_equal(design(twin), design(mpc))


def test_a_set_that_has_outgrown_the_limits_stays_so_in_another_build(fresh, tmp_path):
    mpc = changed(fresh, 3.0)
    twin = by_another_build(mpc, tmp_path / "run.ckpt")
    assert not mpc.certified and not twin.certified
    assert (twin.disturbance.bounding_box[1] >= mpc.disturbance.bounding_box[1] - 1e-12).all()
    np.testing.assert_equal(design(twin)[-1], design(mpc)[-1])


def test_a_workspace_of_another_size_is_not_taken(fresh):
    mpc, twin = changed(fresh), copy.copy(fresh)
    saved = mpc.engine.snapshot()
    assert not twin.engine.restore(dataclasses.replace(saved, workspace=saved.workspace[:-8]))
    np.testing.assert_equal(design(twin), design(mpc))


def test_a_pytorch_layer(fresh):
    torch = pytest.importorskip("torch")
    from tubegen.torch import MPCLayer

    mpc, file = changed(fresh), io.BytesIO()
    saved, loaded = (torch.nn.Sequential(MPCLayer(each)) for each in (mpc, fresh))
    torch.save(saved.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for model in (copy.deepcopy(loaded), pickled(loaded), loaded, pickled(saved)):
        np.testing.assert_equal(design(model[0].controller()), design(mpc))
    loaded.load_state_dict(torch.nn.Sequential(MPCLayer(fresh)).state_dict())
    np.testing.assert_equal(design(loaded[0].controller()), design(fresh))
    saved.load_state_dict(dict(saved.named_parameters()))  # all that earlier releases wrote
    np.testing.assert_equal(design(saved[0].controller()), design(mpc))


def test_a_layer_whose_set_has_outgrown_the_limits_does_not_load_as_certified(fresh):
    pytest.importorskip("torch")
    from tubegen.torch import MPCLayer

    layer = MPCLayer(fresh)
    layer.load_state_dict(MPCLayer(changed(fresh, 3.0)).state_dict())
    for _ in range(2):
        with pytest.raises(tubegen.TubeError):
            layer.controller()


def test_a_library_is_opened_once(fresh):
    assert pickled(fresh)._c._handle is fresh._c._handle
