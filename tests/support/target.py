"""Closed loops of the generated C, on the host or an emulated Cortex-M4F. Run it for the footprints."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg

import tubegen
from tools import run
from tubegen.plants import linear_problem

PROGRAMS = Path(__file__).parent / "programs"
ARM_TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
ARM = ["arm-none-eabi-gcc", "-std=c99", "-O2", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
QEMU = [
    "qemu-system-arm",
    "-M",
    "mps2-an386",
    "-semihosting",
    "-nographic",
    "-nic",
    "none",
    "-monitor",
    "none",
]


@dataclass
class Scenario:
    """`starts` has a row of NaN wherever the state follows from the last step."""

    problem: tubegen.Problem
    starts: np.ndarray
    references: np.ndarray
    noise: np.ndarray

    def header(self):
        problem = self.problem
        arrays = {
            "MODEL": np.hstack([problem.A, problem.B]),
            "STARTS": np.nan_to_num(self.starts),
            "REFERENCES": self.references,
            "OFFSETS": self.noise + problem.b,
            "RESTARTS": 1.0 * np.isfinite(self.starts[:, 0]),
        }
        lines = [f"enum {{ STEPS = {len(self.noise)} }};"]
        for name, array in arrays.items():
            values = str(array.tolist()).replace("[", "{").replace("]", "}")
            lines.append(
                f"static const plant_real {name}{''.join(f'[{n}]' for n in array.shape)} = {values};"
            )
        return "\n".join(lines) + "\n"


@dataclass
class Run:
    """The first entry of `stack` and `instructions` is that of init."""

    workspace: int
    stack: np.ndarray
    instructions: np.ndarray
    statuses: np.ndarray
    states: np.ndarray
    actions: np.ndarray

    @classmethod
    def parse(cls, output, states):
        size, *lines = output.splitlines()
        table = np.loadtxt(lines)
        assert table[0, 2] == 0
        return cls(int(size), table[:, 0], table[:, 1], table[1:, 2], *np.hsplit(table[1:, 3:], [states]))


def linear_scenario():
    steps, rng = np.arange(200), np.random.default_rng(0)
    starts, references = np.full((200, 2), np.nan), np.zeros((200, 3))
    starts[0], references[:, 0] = 0, np.where((steps >= 25) & (steps <= 120), 1, -1)
    return Scenario(
        linear_problem().replace(name="plant"), starts, references, rng.choice([-0.04, 0.04], (200, 2))
    )


def masses_scenario():
    """Six masses and springs in a row, pushed at three of them, and displaced every 20 steps."""
    rng, coupling = np.random.default_rng(0), np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    rates = np.zeros((15, 15))
    rates[:6, 6:12], rates[6:12, :12], rates[[6, 8, 11], [12, 13, 14]] = (
        np.eye(6),
        np.hstack([coupling, 0.1 * coupling]),
        1,
    )
    A, B = np.hsplit(scipy.linalg.expm(0.5 * rates)[:12], [12])
    noise = np.full(12, 0.01 / 6)
    problem = tubegen.Problem(
        name="plant",
        A=A,
        B=B,
        H=np.eye(15),
        horizon=30,
        discount=0.99,
        constraints=tubegen.Constraints.bounds(state=(-4, 4), action=(-0.5, 0.5)),
        disturbance=tubegen.Polytope.box(-noise, noise),
    )
    starts = np.full((100, 12), np.nan)
    starts[::20] = np.hstack([rng.uniform(-1.5, 1.5, (5, 6)), np.zeros((5, 6))])
    return Scenario(problem, starts, np.zeros((100, 15)), rng.choice([-1, 1], (100, 12)) * noise)


def write_sources(scenario, folder, precision, control_only):
    tubegen.generate(scenario.problem, folder, precision, control_only=control_only)
    (folder / "scenario.h").write_text(scenario.header())


def run_on_host(scenario, folder, precision, *flags, control_only=False):
    write_sources(scenario, folder, precision, control_only)
    run(folder, "cc", "-std=c99", *flags, "-I.", PROGRAMS / "closed_loop.c", "plant.c", "-lm", "-o", "loop")
    return Run.parse(run(folder, "./loop"), len(scenario.problem.A))


def run_on_cortex_m4(scenario, folder, precision, control_only):
    """Also returns the flash of the whole library, with what it takes from libm and libc."""
    write_sources(scenario, folder, precision, control_only)
    run(folder, *ARM, "-c", "plant.c")
    run(
        folder,
        *ARM,
        "-nostartfiles",
        "--specs=nano.specs",
        "-Wl,-e,plant_init",
        "plant.o",
        "-lm",
        "-o",
        "library",
    )
    text, data = map(int, run(folder, "arm-none-eabi-size", "library").splitlines()[1].split()[:2])
    return Run.parse(emulate(folder, PROGRAMS / "closed_loop.c"), len(scenario.problem.A)), text + data


def emulate(folder, main):
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", PROGRAMS / "cortex_m4_start.c"]
    run(folder, *ARM, *linking, "-I.", main, "plant.o", "-lm", "-o", "program")
    return run(folder, *QEMU, "-icount", "shift=0", "-kernel", "program")


def print_footprints():
    print("| Problem | Build | Flash | RAM | Stack: solve / init | Instructions: mean / worst | Init |")
    print("|---|---|---|---|---|---|---|")
    for name, scenario in {"linear": linear_scenario(), "masses12": masses_scenario()}.items():
        for precision, control_only in [("single", True), ("single", False), ("double", False)]:
            if (name, precision) == ("masses12", "double"):  # its init outlasts SysTick's 24 bits
                continue
            with tempfile.TemporaryDirectory() as folder:
                loop, flash = run_on_cortex_m4(scenario, Path(folder), precision, control_only)
            steps = loop.instructions[1:]
            print(
                f"| {name} | {precision}, {'control only' if control_only else 'full'} | {flash:,} "
                f"| {loop.workspace:,} | {loop.stack[1:].max():,.0f} / {loop.stack[0]:,.0f} "
                f"| {steps.mean():,.0f} / {steps.max():,.0f} | {loop.instructions[0]:,.0f} |"
            )


if __name__ == "__main__":
    print_footprints()
