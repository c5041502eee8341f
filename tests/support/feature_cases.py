"""Random problems with Bw, a tracking set, previews or an infinite penalty, held against the reference."""

from dataclasses import dataclass

import numpy as np

import tubegen
from agreement import assert_same_solution, assert_same_tube
from cases import as_problem, random_data, random_queries, vertices_of_disturbance
from reference import Reference
from tubegen.compiler.margins import row_spans
from tubegen.compiler.penalty import penalty_of

TRACKING, EXACT, NARROW, WIDE = {"terminal_set": "tracking"}, {"exact": True}, {"entries": -1}, {"entries": 1}


@dataclass
class Case:
    data: dict
    steady: np.ndarray
    mpc: tubegen.Controller
    rng: np.random.Generator

    @classmethod
    def drawn(cls, kind, seed, options, learn=(), precision="double"):
        data, steady = random_data(kind, seed, **options)
        mpc = tubegen.compile(as_problem(data, learn=learn), precision)
        return cls(data | {"P": mpc.problem.P, "K": mpc.problem.K}, steady, mpc, np.random.default_rng(seed))

    def reference(self):
        """For the present data, once its tube is seen to be the controller's."""
        generated = self.mpc.problem
        reference = Reference(self.data, penalty_of(generated, row_spans(generated), False).price)
        assert_same_tube(self.mpc, reference)
        return reference

    def queries(self, count):
        """Every other one has a preview, which may be shorter or longer than the plan."""
        seed = self.rng.integers(2**32)
        for index, (state, setpoint) in enumerate(random_queries(self.data, self.steady, seed, count)):
            rows = self.rng.integers(2, self.data["horizon"] + 4)
            yield state, setpoint + self.rng.normal(size=(rows, len(setpoint))) if index % 2 else setpoint

    def check_solutions(self, count):
        """Of V and Q. Returns the phases of the ranking that they ended in."""
        reference, phases = self.reference(), set()
        for state, setpoint in self.queries(count):
            near = self.mpc.act(state, setpoint) + 0.2 * self.rng.normal(size=reference.nu)
            for action in (None, near):
                answer = reference.solve(state, setpoint, action)
                assert_same_solution(self.mpc.solve(state, setpoint, action), answer)
                phases.add(answer.phase)
        return phases

    def update(self, block):
        value = self.mpc.parameters[block]
        factors = self.rng.uniform(0.98, 1.02, value.shape)
        self.data[block] = value * ((factors + factors.T) / 2 if block in ("H", "P") else factors)
        self.mpc.update(**{block: self.data[block]})

    def highest_rows_in_closed_loop(self, steps, tightening=0.0):
        """Under vertex noise and jumping references that are out of reach. Every solve must be optimal.

        Returns the highest value of a constraint, and the highest of one with this `tightening` in any plan.
        """
        data, rng, mpc = self.data, self.rng, self.mpc
        pushes = vertices_of_disturbance(data, rng, 8) @ mpc.problem.Bw.T
        state, highest, planned = self.steady[: len(data["A"])], -np.inf, -np.inf
        for step in range(steps):
            if step % 25 == 0:
                setpoint = self.steady + 5 * rng.normal(size=(rng.integers(1, 4), len(self.steady)))
            if step == 0 or rng.random() < 0.3:
                push = pushes[rng.integers(len(pushes))]
            solution = mpc.solve(state, setpoint)
            assert solution.status == "optimal", (step, solution.status, solution.slack)
            values = data["C"] @ state + data["D"] @ solution.action + data["c"]
            highest = values.max(initial=highest)
            ahead = solution.states[:-1] @ data["C"].T + solution.actions @ data["D"].T + data["c"]
            planned = (ahead + tightening)[1:].max(initial=max(planned, highest))
            if data["horizon"] == 1 and data["terminal_set"] == "tracking":  # its rows are all later stages
                later = mpc.terminal_set
                planned = (later.M @ [*state, *solution.action] - later.m).max(initial=planned)
            state = data["A"] @ state + data["B"] @ solution.action + data["b"] + push
        return highest, planned
