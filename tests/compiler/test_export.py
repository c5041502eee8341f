import copy
import struct
import zlib

import numpy as np
import pytest

import tubegen
from cases import cart

QUERY = ([0.9, 0.3], [2, 0, 0])


@pytest.fixture
def learned():
    """Its m is no parameter, so it also has an enlargement."""
    mpc = tubegen.compile(cart(learn=["M", "K"]))
    mpc.update(M=[[2, 0.1], [0, 1], [-1, 0], [0, -1]], K=0.9 * mpc.problem.K)
    mpc.cover([0, 0.03])
    return mpc


@pytest.mark.parametrize(
    ("precision", "control_only", "tolerance"),
    [("double", False, 1e-12), ("single", False, 1e-2), ("double", True, 1e-8)],
)
def test_an_exported_controller_starts_where_the_learned_one_is(
    learned, precision, control_only, tolerance, tmp_path
):
    exported = tubegen.load(tubegen.generate(learned, tmp_path, precision, control_only=control_only))
    np.testing.assert_allclose(exported.solve(*QUERY).actions, learned.solve(*QUERY).actions, atol=tolerance)
    np.testing.assert_allclose(exported.disturbance.m, learned.disturbance.m, rtol=1e-6)
    if control_only:
        for call in (
            exported.to_blob,
            lambda: exported.solve([0, 0], action=[0]),
            lambda: exported.cover([1, 1]),
        ):
            with pytest.raises(ValueError, match="control-only"):
                call()
    else:
        exported.load_blob(tubegen.compile(learned.problem).to_blob())
        np.testing.assert_allclose(exported.disturbance.m, 0.02)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_blob_carries_the_parameters_and_the_set(learned, precision):
    target = tubegen.compile(learned.problem, precision)
    target.load_blob(learned.to_blob())
    np.testing.assert_allclose(
        target.tightening, learned.tightening, rtol=1e-4 if precision == "single" else 0
    )


def test_a_wrong_or_damaged_blob_changes_nothing(learned):
    target, blob = tubegen.compile(learned.problem), learned.to_blob()
    before = copy.copy(target)

    def sealed(body):
        return body + struct.pack("<I", zlib.crc32(body))

    flipped = [blob[:n] + bytes([blob[n] ^ 1]) + blob[n + 1 :] for n in range(len(blob))]
    refusals = {
        "damaged": [*flipped, *(blob[:n] for n in range(len(blob))), blob + b"\0"],
        "another problem": [
            tubegen.compile(cart(learn=["M", "K"], A=[[1, 0.1], [0, 0.999]])).to_blob(),
            sealed(blob[:4] + b"\2" + blob[5:-4]),
            sealed(blob[:-16]),
        ],
        "NaN": [sealed(blob[:20] + struct.pack("<d", np.nan) + blob[28:-4])],
        "not stable": [sealed(blob[:20] + struct.pack("<d", -9) + blob[28:-4])],
    }
    for message, blobs in refusals.items():
        for bad in blobs:
            with pytest.raises(ValueError, match=message):
                target.load_blob(bad)
    np.testing.assert_array_equal(target.solve(*QUERY).actions, before.solve(*QUERY).actions)


def test_a_blob_of_format_one_still_opens():
    mpc = tubegen.compile(cart(learn=["m"]))
    mpc.load_blob(
        bytes.fromhex(
            "54554245010000001de30e83605c088f040000007b14ae47e17a843f7b14ae47e17a943f"
            "b81e85eb51b88e3f7b14ae47e17a743f0ad7233c0ad7a33c8fc2753c0ad7a33ba3106313"
        )
    )
    assert mpc.parameters["m"].tolist() == [0.01, 0.02, 0.015, 0.005]


def test_numbers_beyond_single_precision_are_named(tmp_path):
    with pytest.raises(ValueError, match="too large for single precision"):
        tubegen.generate(cart(penalty=1e40), tmp_path, "single")
    with pytest.raises(ValueError, match="precision must be one of"):
        tubegen.generate(cart(), tmp_path, "half")
