import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data
from reference import Reference
from tools import ROOT
from tubegen.bench import contest, peers, qp, stopwatch
from tubegen.bench.queries import Queries, jumping_loop
from tubegen.cli import main

CART = str(ROOT / "examples" / "cart.toml")
ONE_SIDED = tubegen.Constraints.bounds(state=(-np.inf, [1, np.inf]), action=(-1, np.inf))


def installed():
    return [name for name in peers.NAMES if peers.is_installed(name)]


def script(*arguments):
    command = [sys.executable, ROOT / "benchmarks" / "run.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import report

    return report


@pytest.mark.parametrize("kind", ["everything", "offset"])
def test_both_forms_of_the_qp_give_the_reference_action(kind):
    data, steady = random_data(kind, 0)
    mpc, reference = tubegen.compile(as_problem(data)), Reference(data)
    # The farther references are out of reach, so that some rows are active.
    offsets = np.resize([0.3, 3, 10], (60, 1)) * np.random.default_rng(0).normal(size=(60, len(steady)))
    loop = Queries(jumping_loop(mpc, 60, seed=0).states, steady + offsets).without_slack(mpc).first(25)
    assert mpc.solve_batch(loop.states, loop.references).iterations.any()
    expected = [
        reference.solve(*query).actions[0] for query in zip(loop.states, loop.references, strict=True)
    ]
    dense, staged = qp.condensed(mpc), qp.staged(mpc)
    # HPIPM may give up on its tighter form, which asks for a residual at the level of rounding.
    for name, label, tolerance in [("DAQP", "condensed", 1e-6), ("HPIPM", "robust, 1e-08", 1e-4)]:
        form = peers.forms(name, dense, staged)[label]
        np.testing.assert_allclose(contest.peer_pass(form, loop).actions, expected, atol=tolerance)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": None, "disturbance": None},
        {"constraints": ONE_SIDED, "terminal_set": False, "h": [-1, 0, 0], "reference": [2, 0, 0]},
    ],
    ids=["unconstrained", "one-sided"],
)
def test_every_installed_peer_agrees(changes):
    mpc = tubegen.compile(cart(**changes))
    loop = jumping_loop(mpc, 40, seed=0).without_slack(mpc)
    _, entries = contest.compare(mpc, loop, installed(), passes=2, seconds=10)
    assert {name: (entry.agrees, entry.unsolved) for name, entry in entries.items()} == dict.fromkeys(
        installed(), (True, 0)
    )
    assert all((entry.theirs.in_c <= entry.theirs.from_python).all() for entry in entries.values())


def test_a_cold_daqp_forgets_its_active_set(linear):
    def iterations(cold):
        peer = peers.Daqp(qp.condensed(linear), cold)
        peer.solve(np.array([-0.9, 0]), np.array([1.0, 0, 0]))
        peer._model.update(f=peer._slope, bupper=peer._upper, blower=peer._lower, sense=peer._sense)
        return peer._model.solve()[3]["iterations"]

    assert iterations(cold=True) > iterations(cold=False) == 1


def test_a_refused_update_is_not_timed(linear):
    with pytest.raises(tubegen.TubeError):
        stopwatch.time_updates(linear, [{"m": np.full(4, 5.0)}])


@pytest.mark.long
def test_the_command_prints_nothing_but_json():
    command = [sys.executable, "-m", "tubegen", "bench", CART, "--steps", "30", "--json"]
    found = json.loads(subprocess.check_output(command))
    assert sorted([*found["solvers"], *found["absent"]]) == sorted(["tubegen", *peers.NAMES])
    assert found["ok"] and found["solvers"]["DAQP"]["gap"] < 1e-8
    assert found["solvers"]["tubegen"]["steps"] + found["relaxed"] == 30


@pytest.mark.long
def test_the_command_names_absent_peers_and_fails_on_a_disagreement(monkeypatch, capsys):
    solve = peers.Daqp.solve
    monkeypatch.setattr(peers, "is_installed", lambda name: name == "DAQP")
    monkeypatch.setattr(peers.Daqp, "solve", lambda peer, state, target: solve(peer, 0.99 * state, target))
    assert main(["bench", CART, "--steps", "30"]) == 1
    printed = capsys.readouterr().out
    assert re.search(r"DAQP .* disagrees", printed)
    assert "Not installed: OSQP, PIQP, HPIPM, qpOASES." in printed


@pytest.mark.long
def test_the_command_times_tubegen_alone_if_every_step_needs_slack(tmp_path, capsys):
    problem = tmp_path / "cheap_slack.toml"
    problem.write_text("penalty = 1e-3\nreference = [5.0, 0.0, 0.0]\n" + Path(CART).read_text())
    assert main(["bench", str(problem), "--steps", "10", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["relaxed"] == 10 and list(found["solvers"]) == ["tubegen"]


@pytest.mark.parametrize("flag", ["--steps", "--seed"])
def test_the_command_refuses_a_negative_count(flag, capsys):
    assert main(["bench", CART, flag, "-1"]) == 1
    assert f"{flag} must be a whole number" in capsys.readouterr().err


@pytest.mark.long
def test_a_section_runs_alone_and_leaves_the_page():
    page = ROOT / "docs" / "benchmarks.md"
    before, run = page.read_bytes(), script("update", "--quick")
    assert re.search(r"highspy / tubegen in C *\| at least 300 *\| [\d,.]+ *\| (met|missed)", run.stdout)
    assert page.read_bytes() == before
    assert script("update", "--quick", "--write").returncode == 2


def test_the_page_has_a_place_for_each_section_and_keeps_its_own_text(report):
    page = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    names = ["machine", *(path.stem for path in (ROOT / "benchmarks" / "sections").glob("[a-z]*.py"))]
    first = report.filled(page, dict.fromkeys(names, r"old \1"))
    second = report.filled(first, dict.fromkeys(names, "new"))
    assert first.count(r"old \1") == len(names) and second == first.replace(r"old \1", "new")
    assert second.split("<!--")[0] == page.split("<!--")[0]


def test_verdicts(report):
    cases = [("at least", 2), ("at least", 1.99), ("at most", 2), ("at most", 2.01), ("at most", np.nan)]
    verdicts = [report.Target("", side, 2, measured).verdict for side, measured in cases]
    assert verdicts == ["met", "missed", "met", "missed", "not measured"]
