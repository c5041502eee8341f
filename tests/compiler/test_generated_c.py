"""The generated C on its own, as a firmware project would use it."""

import graphlib
import platform
import re

import numpy as np
import pytest

import tubegen
from cases import PLAIN_BLOCKS, as_problem, cart, random_data
from tools import STRICT, require, run

PROBLEMS = {
    "learning": lambda: cart(learn=("M", "m")),
    "every block": lambda: cart(
        disturbance=tubegen.Polytope.from_vertices(0.01 * np.array([[1, 0], [0, 1], [-1, -1]])),
        learn=[*PLAIN_BLOCKS, "vertices"],
    ),
    "empty blocks": lambda: cart(constraints=None, disturbance=None, terminal_set=False),
    "long": lambda: cart(horizon=140, b=[0.001, 0]),
    "scalar": lambda: as_problem(random_data("scalar", 0)[0], "cart"),
    "large": lambda: as_problem(random_data("large", 0)[0], "cart"),
}
PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include "cart.h"

int main(void)
{
    static cart_workspace ws;
    cart_real state[CART_STATES] = {0.9, 0.8}, action[CART_ACTIONS], theta[CART_PARAMETERS];
    if (cart_solve(&ws, state, NULL, action) != CART_INVALID_INPUT) return 1;
    if (cart_init(&ws) != CART_OK) return 2;
    cart_get_parameters(&ws, theta);
    theta[CART_OFFSET_m] = NAN;
    if (cart_update(&ws, theta) != CART_NOT_FINITE) return 3;
    theta[CART_OFFSET_m] = 0.01;
    if (cart_update(&ws, theta) != CART_OK) return 4;
    const cart_status status = cart_solve(&ws, state, NULL, action);
    printf("%s %.17g %.17g\n", cart_status_name(status), action[0], cart_get_value(&ws));
    if (cart_value_gradient(&ws, theta, NULL) != CART_OK) return 5;
    state[0] = INFINITY;
    return cart_solve(&ws, state, NULL, action) == CART_INVALID_INPUT ? 0 : 6;
}
"""


@pytest.mark.parametrize(
    ("precision", "control_only"), [("double", False), ("single", False), ("single", True)], ids=str
)
@pytest.mark.parametrize("kind", PROBLEMS)
def test_strict_c99_with_prefixed_names_no_heap_no_globals_and_no_recursion(
    kind, precision, control_only, tmp_path
):
    folder = tubegen.generate(PROBLEMS[kind](), tmp_path, precision, control_only=control_only)
    flags = [*STRICT, *["-Wdouble-promotion"] * (precision == "single")]
    # Some of GCC's warnings need the optimiser, which is slow.
    level = {"learning": "-O2", "empty blocks": "-O2" if control_only else "-Os"}.get(kind, "-O0")
    run(folder, "gcc", *flags, level, "-fno-stack-protector", "-fcallgraph-info", "-c", *folder.glob("*.c"))
    symbols = [line.split()[-2:] for line in run(folder, "nm", *folder.glob("*.o")).splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    assert all(name.startswith("cart_") for kind, name in symbols if kind in "TR")
    assert all(re.fullmatch(r"sqrtf?|mem\w+", name) for kind, name in symbols if kind == "U")
    calls = graphlib.TopologicalSorter()
    for caller, callee in re.findall(
        r'sourcename: "(\S+)" targetname: "(\S+)"', (folder / "cart.ci").read_text()
    ):
        calls.add(caller, callee)
    assert "cart_solve" in calls.static_order()  # raises on a cycle
    require("clang")
    run(folder, "clang", *flags, "-fsyntax-only", "cart.c", "example/main.c", "selftest/main.c")


def test_a_c_program_agrees_with_python(tmp_path):
    problem = PROBLEMS["learning"]()
    folder = tubegen.generate(problem, tmp_path / "cart")
    (tmp_path / "main.c").write_text(PROGRAM)
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    run(tmp_path, "cc", *STRICT, *checks, "-Icart", "main.c", *folder.glob("*.c"), "-lm", "-o", "main")
    status, *numbers = run(tmp_path, "./main").split()
    mpc = tubegen.load(folder)
    mpc.update(m=[0.01, 0.02, 0.02, 0.02])
    solution = mpc.solve([0.9, 0.8])
    assert status == solution.status
    np.testing.assert_allclose(list(map(float, numbers)), [solution.action[0], solution.value])


def test_no_problem_name_collides_with_a_name_inside(tmp_path):
    folder = tubegen.generate(PROBLEMS["learning"](), tmp_path)
    code = re.sub(
        r"(?s)/\*.*?\*/",
        "",
        "".join(path.read_text() for path in folder.rglob("*.[ch]") if path.name != "main.c"),
    )
    names = set(re.findall(r"\b[A-Za-z]\w+", code))
    prefixed = {name for name in names if name.lower().startswith("cart_")}
    suffixes = tuple(name.removeprefix("cart").removeprefix("CART") for name in prefixed)
    assert [name for name in names - prefixed if name.endswith(suffixes)] == []


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_hot_loops_use_vector_instructions_and_the_optimiser_does_not_warn(tmp_path):
    folder = tubegen.generate(PROBLEMS["large"](), tmp_path)
    # Without the vectoriser, only the packs can give these instructions.
    flags = ["-O3", "-march=x86-64-v3", "-fno-tree-vectorize", "-fno-inline-functions-called-once"]
    assembly = run(folder, "gcc", *STRICT, *flags, "-S", "-o-", "cart.c")
    functions = re.findall(r"(?ms)^(\w+)[\w.]*:\n(.*?)^\t\.size", assembly)
    packed = {name for name, body in functions if re.search(r"\tv(mul|add|sub|max)pd\t.*%ymm", body)}
    assert {
        "roll_out",
        "iterate",
        "orthogonalise_stored",
        "remove_column",
        "maximise",
    } <= packed
