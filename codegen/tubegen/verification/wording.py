"""How `verify` names things. A loop's user knows its signals, and has never seen the state of its problem."""

from collections.abc import Iterable

from tubegen.arrays import Array
from tubegen.loops.plant import Plant
from tubegen.problem.problem import Problem


class Wording:
    noise, terminal_law = "W", "from a state in it, the terminal law"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        if problem.replay:
            self.noise = "the replay tube"

    def constraint(self, row: int) -> str:
        return f"constraint {row} ({self.problem.constraints.names[row]})"

    def state(self, state: Array) -> str:
        return f"s = [{', '.join(f'{entry:.6g}' for entry in state)}]"

    def sample(self, w: Array) -> str:
        return f"w = {w.tolist()}"


class LoopWording(Wording):
    noise, terminal_law = "the noise set", "a plan that ends in it"

    def __init__(self, problem: Problem, plant: Plant) -> None:
        super().__init__(problem)
        self._plant = plant

    def constraint(self, row: int) -> str:
        return f"the {self.problem.constraints.names[row]}"

    def state(self, state: Array) -> str:
        plant, (u0, y0) = self._plant, self._plant.operating_point
        outputs = y0 + plant.C @ state[: len(plant.A)]
        outputs[plant.sensed] += state[len(plant.A) :][: len(plant.sensors)]
        return f"({listed(plant.outputs + plant.inputs, [*outputs, *(u0 + state[-len(u0) :])])})"

    def sample(self, w: Array) -> str:
        plant, sensors = self._plant, len(self._plant.sensors)
        names = [*(f"the innovation of {name}" for name in plant.sensors), *plant.measured]
        return f"with {listed(names, [*w[:sensors], *(w[sensors:] + plant.measured_point)])}"


def listed(names: Iterable[str], values: Iterable[float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
