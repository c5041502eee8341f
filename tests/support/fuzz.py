"""Fuzzes a reader. Whatever comes in, it must give a value or a `tubegen.Error`, in bounded time and memory.

    pip install --target /tmp/atheris atheris
    PYTHONPATH=/tmp/atheris python tests/support/fuzz.py TARGET FOLDER -max_total_time=180

The first input of each fault is kept in FOLDER/faults, with its traceback. To run it again, give its path in
place of the options, which are libFuzzer's. Where a parser or a checksum would stop random bytes, they
choose edits of a sound file instead.
"""

import contextlib
import copy
import gzip
import hashlib
import io
import json
import math
import re
import resource
import shutil
import signal
import struct
import sys
import tomllib
import traceback
import warnings
import zipfile
import zlib
from pathlib import Path

import atheris
import numpy as np
import scipy.io
import scipy.sparse

with atheris.instrument_imports(include=["tubegen"]):
    import tubegen
    from tubegen.compiler.source import source_of
    from tubegen.files.log_options import LogOptions
    from tubegen.files.matrices import read_matrix, read_samples
    from tubegen.files.signal_log import read_signals
    from tubegen.identification import logs
    from tubegen.learning import loading
    from tubegen.plants import LinearPlant, linear_problem
    from tubegen.runtime import instance

SECONDS, GIGABYTES = 5, 3
CART = (Path(__file__).parents[2] / "examples" / "cart.toml").read_text()
DENSE = """name = "dense"
A = [[0, 1], [0, 0]]
B = [[0], [1]]
continuous = true
sampling_time = 0.1
H = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
Bw = [[1], [1]]
K = [[1, 2]]
P = [[1, 0], [0, 1]]
b = [0, 0]
reference = [0, 0, 0]
horizon = 3
terminal_set = "tracking"
terminal_center = { state = [0, 0], action = [0] }
disturbance = { vertices = [[-0.01], [0.01]] }
[constraints]
state = { lower = -1, upper = [1, inf] }
rows = [{ name = "load", terms = { "state[0]" = 1 }, upper = 4 }]
C = [[1, 0]]
D = [[1]]
c = [-3]
names = ["sum"]
"""
LOOP = """name = "oven"
horizon = 5
output_weights = { T = 1.0 }
move_weights = 0.01
learn = ["m"]
limits = { T = { lower = 15.0, upper = 60.0 }, heater = { lower = 0.0, upper = 100.0, move = 20.0 } }
[plant]
sampling_time = 10.0
inputs = ["heater"]
outputs = ["T"]
operating_point = { heater = 40.0, T = 45.0 }
"""
PAIRS = """noise = { T = 0.1 }
pairs = [{ input = "heater", output = "T", gain = 0.6, lags = [140.0], dead_time = 5, integrating = false }]
"""
MATRICES = """continuous = true
A = [[-0.1, 0], [0.1, -0.1]]
B = [[1], [0]]
Bd = [[0], [1]]
C = [[0, 1]]
delays = [10, 0]
measured = ["room"]
unmeasured = []
measured_set = { lower = [-1], upper = [1] }
sensor_noise = { M = [[1], [-1]], m = [0.1, 0.1] }
process_noise = [0.01, 0.01]
"""
LOGS = (
    "time [ms],position,speed,force,episode,done\n0,0,0,1,a,0\n100,0.1,0.2,1,a,0\n200,0.2,NaN,1,b,1\n",
    "# rig\nt;position;speed;force\ns;m;m/s;N\n12:00:00,1;0,5;1.000,5;1\n\n12:00:00,2;0,6;1;2\n",
    'position speed force next_position next_speed\n"1" 2 3 4 5\n1d3 2 3 4 5\n',
    "k\tposition\tspeed\tforce\tdatetime\n1\t1\t2\t3\t2030-01-31 12:00:00+01:00\n2\t1\t2\t3\t2030-01-31\n",
    "time,tag,value,quality\n0 s,position,1,good\n0 s,speed,1,good\n0 s,force,1,\n0.1 s,speed,2,bad\n",
    "x,/a/position,/a/speed,/a/force\n0,1,1,\n0.01,,,2\n0.1,1,2,\n0.15,,,2\n0.2,2,2,\n0.3,2,2,\n0.31,,,3\n",
    "time,position,speed,time,force\n0.2,1,2,0.21,3\n0.1,1,2,0.11,3\n0,1,2,0.01,3\n",
    "".join(f"12:00:00.{i}00 -> position:{i},speed:2,force:3\n" for i in range(4)),
    "on,position,speed,force\n" + "".join(f"3{i // 4}/01/2030 1:00:0{i // 2} PM,1,2,3\n" for i in range(7)),
    "1,2,3\n0.5,1,2\n0.6,1,2\n0.7,1,2\n0.8,1,2\n0.9,1,2\n",
)
OPTIONS = (
    *({}, {}, {}, {"time_step": 0.1}, {"time_column": "1"}, {"blank_rows": "gap"}, {"decimal": ","}),
    *({"encoding": "cp1252"}, {"episode_column": "4"}, {"columns": {"speed": "2"}}),
    *({"resample": True}, {"resample": True, "time_step": 0.2}, {"value_column": "3"}),
)
ODD = (
    *(0, 1, -1, 2, 3, 199, 10**4, 10**9, 2**31, 2**63, 10**400, 0.5, -0.5, 1e-320, 1e-160, 1e160, 1e308),
    *(math.inf, -math.inf, math.nan, True, False, None, "", "a", "T", "m", "\0", "a.csv", "../a", "a" * 5000),
    *([], [[]], [1], [[1]], [[[1]]], [1, 2], [[1], [2]], [[1, 2], [3]], ["a"], [{}], [0] * 3000),
    *({}, {"a": 1}, {"lower": 1}),
)


class Choices:
    def __init__(self, data):
        self.left = list(data[::-1])

    def of(self, options):
        width = 1 if len(options) <= 256 else 3
        return options[sum(self.left.pop() << 8 * i for i in range(width) if self.left) % len(options)]


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node) if isinstance(node, list) else 0):
        if isinstance(key, str) or key < 4:
            yield node, key
            yield from places(node[key])


def edited(tree, choices):
    tree = copy.deepcopy(tree)
    for _ in range(choices.of((1, 1, 2, 3))):
        (node, key), (other, other_key) = (choices.of(list(places(tree)) or [([0], 0)]) for _ in range(2))
        value, edit = node[key], choices.of(("odd", "odd", "remove", "borrow", "wrap", "alter", "alter"))
        if edit == "remove":
            del node[key]
        elif edit == "alter" and isinstance(value, np.ndarray):
            node[key] = altered(value, choices)
        elif edit == "alter" and isinstance(value, list):
            node[key] = copy.deepcopy(value + value[:1])
        else:
            new = {"borrow": other[other_key], "wrap": [value]}
            node[key] = copy.deepcopy(new[edit] if edit in new else choices.of(ODD))
    return tree


def altered(array, choices):
    spoiled = np.array(array, order="C")
    if array.size:
        spoiled.flat[choices.of(range(array.size))] = choices.of(
            (0, -1, 1e300, math.nan, math.inf) if array.dtype == float else (0, 127)
        )
    kinds = [array.astype(kind) for kind in ("f4", ">f8", "i1", "U1", complex)]
    flat = array.ravel()
    return choices.of([spoiled] * 4 + [flat[1:], flat[:1], np.tile(array, 2), array.T, array[None], *kinds])


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return "2030-01-31" if value is None else repr(value) if isinstance(value, float) else json.dumps(value)


def written(path, content):
    path.write_bytes(content)
    return path


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def documents(folder, read, texts):
    trees = [tomllib.loads(text) for text in texts]

    def run(data):
        if not data.startswith(b"#"):
            choices = Choices(data)
            tree = edited(choices.of(trees), choices)
            data = "\n".join(f"{key} = {as_toml(value)}" for key, value in tree.items()).encode()
        read(written(folder / "input.toml", data))

    return run, [f"#\n{text}".encode() for text in texts]


def problem(folder):
    return documents(folder, tubegen.Problem.from_file, (CART, DENSE))


def loop(folder):
    return documents(folder, tubegen.Loop.from_file, (LOOP + PAIRS, LOOP + MATRICES))


def tables(folder, read):
    def run(data):
        choices = Choices(data[:2])
        read(written(folder / "input.csv", data[2:]), choices.of(OPTIONS), choices)

    return run, [bytes([0, kind]) + text.encode() for text in LOGS for kind in range(3)]


def log(folder):
    cart = tubegen.Problem.from_file(written(folder / "cart.toml", CART.encode()))
    plant = tubegen.Plant(0.5, 1, 1, 0.1, inputs="force", outputs="speed")
    return tables(folder, lambda path, options, c: logs.read_log(path, c.of((cart, cart, plant)), **options))


def signals(folder):
    def read(path, options, choices):
        names, step = choices.of(
            [(n, s) for s in (None, 0.1) for n in (["speed", "force"], [1, 2], ["speed", 3])]
        )
        str(read_signals(path, names, step, LogOptions(**options), ["force"]))

    return tables(folder, read)


def binary_log(folder):
    import pandas as pd

    def run(data):
        str(read_signals(written(folder / "input", data), ["speed", "force"], None, LogOptions(), ["force"]))

    columns = {"time": np.arange(4) / 10, "speed": np.ones(4), "force": np.ones(4)}
    frame, nested = (
        pd.DataFrame(columns),
        {"log": columns | {"note": "text", "parts": np.array([1, "a"], object)}},
    )
    seeds = [saved(scipy.io.savemat, nested, do_compression=packed) for packed in (False, True)]
    return run, [*seeds, frame.to_parquet(), saved(frame.to_excel), gzip.compress(frame.to_csv().encode())]


def matrix(folder):
    suffixes, A = (".csv", ".npy", ".npz", ".mat", "zipped", "samples"), np.eye(2)

    def run(data):
        choices, content = Choices(data[:3]), data[3:]
        suffix = choices.of(suffixes)
        if suffix == "samples":
            return read_samples(written(folder / "input.npy", content))
        if suffix == "zipped":
            suffix, content = ".npz", zipped({"A.npy": content})
        name = written(folder / f"input{suffix}", content).name
        return read_matrix(folder, name, "A", choices.of((None, 1, 2)), ["x", "v"], choices.of((None, 0, 2)))

    seeds = [(0, b"title\n,x,v\nx,1,0.1\nv,0,1\n"), (0, b"0,5\n1,5\n"), (2, saved(np.savez_compressed, A=A))]
    seeds += [(kind, saved(np.save, A)) for kind in (1, 4, 5)]
    seeds += [
        (3, saved(scipy.io.savemat, {"B": "text", "A": value}, **options))
        for value in (A, scipy.sparse.csc_array(A))
        for options in ({}, {"format": "4"}, {"do_compression": True})
    ]
    seeds += [(3, saved(scipy.io.savemat, {"A": {"field": A}}))]
    return run, [bytes([kind, 0, 0]) + content for kind, content in seeds]


def oven(folder):
    return tubegen.Loop.from_file(written(folder / "oven.toml", (LOOP + PAIRS).encode()))


def build_no_more(controllers):
    """Sources that an edit has changed are made, but not compiled."""
    built = {
        repr(mpc._instance.sources): instance.build_library(mpc._instance.sources, "python/binding.c")
        for mpc in controllers
    }

    def build_library(sources, unit):
        if repr(sources) not in built:
            raise tubegen.BuildError("not built")
        return built[repr(sources)]

    instance.build_library = build_library


def use(mpc):
    mpc.solve(np.zeros(mpc.engine.states))
    mpc.act(np.ones(mpc.engine.states))
    _ = mpc.tightening, mpc.terminal_set, mpc.parameters, mpc.to_blob(), mpc.disturbance
    if isinstance(mpc, tubegen.LoopController):
        mpc.step(45, 46)
        _ = mpc.report, mpc.limits


def checkpoint(folder):
    path, box = folder / "input.ckpt", tubegen.Polytope.box([0, 0], [0.01, 0.01])
    options = {"exploration": tubegen.LinearExploration(0.1), "batch_size": 2, "method": "gradient"}
    design = tubegen.SafeDesign(max_vertices=4, bounds={"m": (0, 1)}, prior=box)
    plain, closed = tubegen.compile(linear_problem()), tubegen.compile(oven(folder))

    def resumed():
        learner = tubegen.QLearning(copy.copy(plain), tubegen.Decay(0.1, 9), design=design, **options)
        return tubegen.train(learner, LinearPlant(), 12, seed=0, checkpoint=path)

    def opened():
        with zipfile.ZipFile(path) as archive:
            tree = json.loads(
                archive.read("checkpoint.json"),
                object_hook=lambda node: np.load(archive.open(node["array"])) if "array" in node else node,
            )
        content = tree["content"]["dict"]
        content["manifest"] = json.loads(content["manifest"]) | {"files": {}}
        return tree

    path.unlink(missing_ok=True)
    resumed()
    trees = [opened()]
    tubegen.QLearning(copy.copy(closed)).save(path)
    trees.append(opened())
    trees += [copy.deepcopy(tree) for tree in trees]
    for tree in trees[2:]:  # as of another release
        tree["content"]["dict"].pop("seal", None)
        tree["content"]["dict"]["layout"] = "other"
    stated, whole = {}, path.read_bytes()
    stored_source, compile_source = loading.stored_source, loading.compile_source

    def compiled(manifest, *arguments):
        if (key := repr((manifest.problem, manifest.loop, manifest.identity, arguments))) not in stated:
            stated[key] = compile_source(stored_source(manifest), *arguments)
        return copy.copy(stated[key])

    def run(data):
        choices, members = Choices(data), {}
        tree = edited(choices.of(trees), choices)
        with contextlib.suppress(LookupError, TypeError, ValueError):
            tree["content"]["dict"]["manifest"] = json.dumps(tree["content"]["dict"]["manifest"])

        def stored(array):
            members[name := f"{len(members)}.npy"] = saved(np.save, array)
            return {"array": name}

        members["checkpoint.json"] = json.dumps(tree, default=stored)
        written(path, data if data.startswith(b"PK") else zipped(members))
        if choices.of((False, False, False, True)):
            resumed()
        learner = tubegen.load_checkpoint(path)
        use(learner.mpc)
        s, r = ([45], [46]) if isinstance(learner.mpc, tubegen.LoopController) else ([0.1, 0], None)
        for _ in range(2):
            learner.observe(s, learner.act(s, r), 1.0, s, r)

    build_no_more([plain, closed, tubegen.load_checkpoint(path).mpc])
    loading.stored_source, loading.compile_source = lambda manifest: manifest, compiled
    return run, [whole]


def blob(folder):
    learned = linear_problem().replace(learn=("M", "m", "A", "K", "H", "P", "c", "b"))
    controllers = [tubegen.compile(learned), tubegen.compile(linear_problem().replace(learn=()), "single")]
    controllers.append(tubegen.compile(oven(folder)))
    numbers = [value for value in ODD if isinstance(value, float)] + [0.0, 1.0, -1.0, 1e30, 1e-30]

    def run(data):
        choices = Choices(data)
        mpc = copy.copy(choices.of(controllers))
        body = bytearray(data[1:] if data[1:].startswith(b"TU") else mpc.to_blob()[:-4])
        count = (len(body) - 20) // 12
        while choices.left and not data[1:].startswith(b"TU"):
            index, number = choices.of(range(count)), choices.of(numbers)
            struct.pack_into("<d", body, 20 + 8 * index, number)
            struct.pack_into("<f", body, 20 + 8 * count + 4 * index, np.float32(number))
        mpc.load_blob(bytes(body) + struct.pack("<I", zlib.crc32(body)))
        use(mpc)

    return run, [bytes([index]) + mpc.to_blob()[:-4] for index, mpc in enumerate(controllers)]


def manifest(folder):
    mass = tubegen.parameter("mass", 1.0, 0.5, 2)
    own = linear_problem().replace(B=[[0.05 / mass], [0.1 / mass]], learn=["mass"])
    stated = {}
    for source in (own, oven(folder)):
        path = folder / source.name / "tubegen.json"
        shutil.rmtree(path.parent, ignore_errors=True)
        stated[path] = json.loads((tubegen.generate(source, path.parent) / path.name).read_text())
        del stated[path]["checksum"]
    build_no_more([tubegen.load(path.parent) for path in stated])

    def run(data):
        choices = Choices(data)
        tree = edited(stated[path := choices.of(list(stated))], choices)
        text = json.dumps(tree | {"checksum": hashlib.sha256(json.dumps(tree).encode()).hexdigest()})
        use(mpc := tubegen.load(written(path, data if data.startswith(b"{") else text.encode()).parent))
        source_of(mpc)

    return run, [b'{"format": 1, "files": {}, "checksum": ""}']


class TooSlow(BaseException):
    pass


def too_slow(*_):
    raise TooSlow


def guarded(run, faults):
    def test(data):
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            run(data)
        except tubegen.Error:
            pass
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = next((frame for frame in reversed(frames) if "tubegen" in frame.filename), frames[-1])
            name = re.sub(r"\W", "_", f"{type(error).__name__} {Path(last.filename).stem} {last.lineno}")
            if not (faults / name).exists():
                written(faults / name, data).with_suffix(".txt").write_text(traceback.format_exc())
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    return test


def main(target, folder, *options):
    targets = (problem, loop, log, signals, binary_log, matrix, checkpoint, blob, manifest)
    corpus, faults = Path(folder, "corpus"), Path(folder, "faults")
    for each in (corpus, faults):
        each.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    run, seeds = {each.__name__: each for each in targets}[target](Path(folder))
    rng = np.random.default_rng(0)
    for index, seed in enumerate([*seeds, *(rng.bytes(24) for _ in range(100))]):
        written(corpus / f"seed{index}", seed)
    resource.setrlimit(resource.RLIMIT_AS, (GIGABYTES << 30, GIGABYTES << 30))
    signal.signal(signal.SIGPROF, too_slow)
    inputs = [] if options and Path(options[0]).is_file() else [str(corpus)]
    atheris.Setup([sys.argv[0], f"-artifact_prefix={faults}/", *options, *inputs], guarded(run, faults))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
