"""Exported libraries on a simulated Arduino Mega. Run it for the figures of the how-to page."""

import re
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from exported import closed_loop, stepping

import tubegen
from target import PROGRAMS
from tools import run
from tubegen.cli import main

TOOLS = ("arduino-builder", "avr-gcc", "simavr")  # the last stands for libsimavr-dev


class Run(NamedTuple):
    statuses: list
    results: np.ndarray
    cycles: np.ndarray
    flash: int
    variables: int
    stack: int


def install(controller, folder, **options):
    return unpack(tubegen.export(controller, folder / "library.zip", "arduino", **options))


def unpack(path):
    """Returns the library's folder."""
    with zipfile.ZipFile(path) as archive:
        archive.extractall(path.parent / "libraries")
    return next((path.parent / "libraries").iterdir())


def build(sketch, folder):
    """Returns the program, and the bytes of flash and of variables."""
    (folder / "build").mkdir(exist_ok=True)
    hardware = ["-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"]
    places = ["-tools", "/usr/bin", "-libraries", folder / "libraries", "-build-path", folder / "build"]
    # Debian's core needs a macro that its own compiler does not define in C++.
    board = ["-fqbn", "arduino:avr:mega:cpu=atmega2560", "-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=9"]
    printed = run(folder, "arduino-builder", *hardware, *places, *board, sketch)
    sizes = re.findall(r"(?:Sketch uses|Global variables use) (\d+)", printed)
    return folder / "build" / f"{sketch.name}.elf", *map(int, sizes)


def printed_by(program, lines):
    run(program.parent, "cc", PROGRAMS / "simulate_avr.c", "-lsimavr", "-o", "simulate")
    return run(program.parent, "./simulate", program, str(lines))


def simulate(library, queries, results, answer, folder):
    """`answer` is the body of a function from a row of `queries` to the status."""
    sketch = folder / "on_avr" / "on_avr.ino"
    sketch.parent.mkdir()
    shutil.copy(PROGRAMS / sketch.name, sketch)
    table = str(np.array(queries).tolist()).translate(str.maketrans("[]", "{}")).replace("nan", "NAN")
    (sketch.parent / "scenario.h").write_text(
        f"#include <{library.name}.h>\ntypedef {library.name} Controller;\nconst int RESULTS = {results};\n"
        f"const float QUERIES[][{len(queries[0])}] PROGMEM = {table};\n"
        f"static int answer(Controller &controller, int k, const float *query, float *result)\n"
        f"{{ {answer} }}\n"
    )
    program, *sizes = build(sketch, folder)
    printed = printed_by(program, len(queries) + 1)
    steps = re.findall(r"step (\w+) (\d+) ([\d ]+)", printed)
    statuses, cycles, bits = zip(*steps, strict=True)
    numbers = np.array([row.split() for row in bits], np.uint32).view(np.float32)
    return Run(
        list(statuses), numbers, np.array(cycles, int), *sizes, int(re.search(r"stack (\d+)", printed)[1])
    )


def simulate_loop(library, steps, folder, first=""):
    """Repeats the host's steps, after the statements `first`."""
    queries = [np.concatenate(step[:3]) for step in steps]
    setpoint, measured = np.cumsum([len(part) for part in steps[0][:2]])
    answer = f"return controller.step(query, query + {setpoint}, result, query + {measured});"
    return simulate(library, queries, len(steps[0].input), f"if (k == 0) {{ {first} }} {answer}", folder)


def heater(folder):
    """The oven of `tubegen init --loop`, with horizon 10."""
    main(["init", "--loop", str(folder / "oven.toml")])
    return tubegen.Loop.from_file(folder / "oven.toml").replace(horizon=10)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        loop = heater(folder)
        library, steps = (
            install(loop, folder),
            closed_loop(loop.plant, stepping(tubegen.compile(loop, "single"))),
        )
        found = simulate_loop(library, steps, folder)
        _, flash, variables = build(library / "examples" / "Heater" / "Heater.ino", folder)
        print(f"example: flash {flash:,}, variables {variables:,}; deepest stack {found.stack}")
        print(f"cycles: median {np.median(found.cycles):,.0f}, most {found.cycles.max():,}")
        print(f"largest difference: {np.abs(found.results - [step.input for step in steps]).max():.2g}")
        print((library / "README.md").read_text())
