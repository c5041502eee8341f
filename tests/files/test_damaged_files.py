"""Files whose checksums are right and whose contents are not. None may crash, or take much memory."""

import copy
import hashlib
import io
import json
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tubegen
from tubegen.files.matrices import read_matrix, read_samples
from tubegen.plants import LinearPlant, linear_problem


def saved(save, *arguments):
    save(file := io.BytesIO(), *arguments)
    return file.getvalue()


def header_alone(*shape):
    return saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def write_zip(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("matrix", [np.eye(2), scipy.sparse.csc_array(np.eye(2))], ids=["dense", "sparse"])
def test_no_byte_of_a_matlab_file_crashes_its_reader(matrix, tmp_path):
    good, refused = saved(scipy.io.savemat, {"A": matrix}), 0
    for at in range(128, len(good)):
        (tmp_path / "A.mat").write_bytes(good[:at] + b"\x7f" + good[at + 1 :])
        try:
            read_matrix(tmp_path, "A.mat", "A", None, ())
        except tubegen.Error:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    "content",
    [header_alone(10**6, 10**6), header_alone(10**12, 0), header_alone(2).replace(b"}", b"(")],
    ids=["huge", "huge and empty", "unclosed"],
)
def test_the_header_of_an_array_is_not_believed(content, tmp_path):
    (tmp_path / "A.npy").write_bytes(content)
    write_zip(tmp_path / "A.npz", {"A.npy": content})
    for name in ("A.npy", "A.npz"):
        with pytest.raises(tubegen.Error, match=r"too many|damaged"):
            read_matrix(tmp_path, name, "A", None, ())
    with pytest.raises(tubegen.Error):
        read_samples(tmp_path / "A.npy")


def test_text_is_measured_before_it_is_split(tmp_path):
    (tmp_path / "A.csv").write_text("\n" * 5_000_001)
    with pytest.raises(tubegen.Error, match="lines are too many"):
        read_matrix(tmp_path, "A.csv", "A", None, ())
    (tmp_path / "A.csv").write_text("1" * 100_000 + "x")
    with pytest.raises(tubegen.Error, match="is not a number"):
        read_matrix(tmp_path, "A.csv", "A", None, ())


class Stored:
    """A checkpoint of `train`, to edit. A place in it is a path of keys."""

    def __init__(self, mpc, path):
        self.mpc, self.path = mpc, path
        self.train()
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}

    def train(self):
        learner = tubegen.QLearning(copy.copy(self.mpc), design=tubegen.SafeDesign(max_vertices=4))
        return tubegen.train(learner, LinearPlant(), 12, seed=0, checkpoint=self.path)

    def edit(self, place, change):
        members = dict(self.members)
        document = json.loads(members["checkpoint.json"])
        node, (*above, key) = document["content"]["dict"], place.split("/")
        for each in above:
            node = node[each]["dict"]
        if callable(change):
            array = change(np.load(io.BytesIO(members[name := node[key]["array"]])))
            members[name] = array if isinstance(array, bytes) else saved(np.save, array)
        else:
            node[key] = change
        write_zip(self.path, members | {"checkpoint.json": json.dumps(document)})


@pytest.fixture(scope="module")
def stored(_linear, tmp_path_factory):
    return Stored(_linear, tmp_path_factory.mktemp("stored") / "run.ckpt")


def test_each_array_that_the_c_reads_is_checked(stored):
    state = json.loads(stored.members["checkpoint.json"])["content"]["dict"]["state"]["dict"]
    places = [f"state/{group}/{name}" for group in ("arrays", "hull") for name in state[group]["dict"]]
    for place in [*places, "state/memory", "workspace", "running_state"]:
        stored.edit(place, lambda array: np.ones(1, array.dtype))
        with pytest.raises(tubegen.Error, match="is damaged"):
            stored.train()


@pytest.mark.parametrize(
    ("place", "change"),
    [
        ("state/arrays/scale", lambda array: array.astype(np.float32)),
        ("state/arrays/scale", lambda array: header_alone(10**12)),
        ("state/hull/points", lambda array: array * np.nan),
        ("state/hull/reach", {"array": "0.npy"}),
        ("state/steps", "many"),
        ("settings/batch_size", 10**12),
        ("workspace", lambda array: array + 1),
        ("manifest", "[]"),
        ("learner", "Other"),
    ],
)
def test_a_checkpoint_with_a_wrong_part_is_refused(stored, place, change):
    stored.edit(place, change)
    with pytest.raises(tubegen.Error, match=r"run\.ckpt is not a tubegen checkpoint, or is damaged"):
        tubegen.load_checkpoint(stored.path)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_checkpoint_may_not_unpack_to_much_more_than_itself(stored, method, monkeypatch):
    monkeypatch.setattr("tubegen.limits.FILE_MEGABYTES", 1)
    padded = stored.members["checkpoint.json"] + b" " * 2_000_000 * (method == zipfile.ZIP_DEFLATED)
    write_zip(stored.path, stored.members | {"checkpoint.json": padded}, method)
    with pytest.raises(tubegen.Error, match="is damaged"):
        tubegen.load_checkpoint(stored.path)


def test_a_manifest_must_have_the_sizes_of_its_c(tmp_path):
    folder = tubegen.generate(linear_problem(), tmp_path / "linear")
    good = json.loads((folder / "tubegen.json").read_text())
    del good["checksum"]
    changes = [{key: 1} for key in ("set_size", "enlargements", "terminal_capacity", "data_size", "files")]
    changes += [{"parameters": {"m": [4]}}, {"data_starts": {"M": 0}}, {"files": {}}, {"format": "one"}]
    changes += [{"problem": good["problem"] | part} for part in ({"horizon": 1}, {"B": [1]}, {"name": 3})]
    for change in changes:
        checksum = hashlib.sha256(json.dumps(good | change).encode()).hexdigest()
        (folder / "tubegen.json").write_text(json.dumps(good | change | {"checksum": checksum}))
        with pytest.raises(tubegen.Error, match="is damaged or was edited"):
            tubegen.load(folder)


def test_a_loop_whose_numbers_overflow_is_refused(tmp_path):
    (tmp_path / "loop.toml").write_text("""
        name = "quick"
        horizon = 2
        output_weights = 1
        move_weights = 1
        [plant]
        sampling_time = 1
        inputs = "u"
        outputs = "y"
        pairs = [{ input = "u", output = "y", gain = 1, lags = 1e-320 }]
    """)
    with np.errstate(all="ignore"), pytest.raises(tubegen.Error, match="too large or too small"):
        tubegen.Loop.from_file(tmp_path / "loop.toml")
