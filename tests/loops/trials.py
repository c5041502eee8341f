"""What every loop must do in closed loop. The tests and the long sweep share these."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize
from dense_loop import STEADY_SHARE, DenseLoop, Model, corners


class World:
    """A plant that starts at a steady stage of the tube problem, or at its operating point."""

    def __init__(self, plant, steady=None):
        self.plant, sizes = plant, [len(plant.A), len(plant.sensors), len(plant.measured), len(plant.inputs)]
        stage = np.zeros(sum(sizes) + sizes[-1]) if steady is None else steady
        self.x, self.e, self.d, u, _ = np.split(stage, np.cumsum(sizes))
        self.u = u + plant.operating_point[0]

    @property
    def outputs(self):
        outputs = self.plant.C @ self.x + self.plant.operating_point[1]
        outputs[self.plant.sensed] += self.e
        return outputs

    @property
    def readings(self):
        return self.outputs[self.plant.sensed]

    @property
    def measured(self):
        return self.d + self.plant.measured_point

    def start(self, control):
        control.start(self.readings, self.u, self.measured)
        return self

    def apply(self, u, push=None):
        """`push` is process noise, in place of the innovation's share."""
        plant, self.u = self.plant, u
        push = plant.L @ self.e if push is None else push
        self.x = plant.A @ self.x + plant.B @ (u - plant.operating_point[0]) + plant.Bd @ self.d + push

    def follow(self, control, setpoint, steps):
        """With `e` and `d` as they are."""
        rows = []
        for _ in range(steps):
            outputs = self.outputs
            self.apply(control.step(self.readings, setpoint, self.measured))
            rows.append((outputs, self.u, control.status))
        return Run(*map(np.array, zip(*rows, strict=True)))


@dataclass
class Run:
    outputs: np.ndarray
    inputs: np.ndarray
    statuses: np.ndarray


def spans(limits, weights):
    """A signal's range or, without one, the size at which it costs one."""
    return np.where(
        np.isfinite(np.diff(limits, axis=0)[0]),
        np.diff(limits, axis=0)[0],
        np.maximum(weights, 1e-30) ** -0.5,
    )


def output_spans(loop):
    return spans(loop.output_limits, np.where(loop.output_weights > 0, loop.output_weights, 1))


def assert_allowed(loop, last, u):
    """Exactly. An input may move too far only to get back to the nearest of its limits."""
    assert (loop.input_limits[0] <= u).all() and (u <= loop.input_limits[1]).all(), (
        f"input {u} breaks a limit"
    )
    assert ((np.abs(u - last) <= loop.move_limits) | (u == np.clip(last, *loop.input_limits))).all(), (
        "a move is too large"
    )


def settle(loop, control, steady):
    """A world in which the loop has a plan without slack. Its gain may need other room than the test's."""
    world = World(loop.plant, steady).start(control)
    setpoint = world.outputs
    for _ in range(300):
        if world.follow(control, setpoint, 1).statuses[0] == "optimal":
            return world
    raise AssertionError("the loop finds no plan without slack")


def stress(loop, control, steady, steps=300, seed=0, rounding=1e-9):
    """Vertex noise, and previews of setpoints that are out of reach."""
    plant, rng, world = loop.plant, np.random.default_rng(seed), settle(loop, control, steady)
    middle, reach = World(plant, steady).outputs, output_spans(loop)
    is_process = plant.process_noise is not None or plant.sensor_noise is not None
    sets = (
        corners(plant.sensor_noise or plant.noise, len(plant.sensors)),
        corners(plant.measured_set, len(plant.measured)) - plant.measured_point,
        corners(plant.process_noise, len(plant.A)),
    )
    # Both long holds and fast changes are a worst case for some plant.
    changes = np.cumsum(rng.random(steps + 4) < np.resize(np.repeat([0.03, 1, 0.3], 40), steps + 4))
    noises, loads, pushes = (points[rng.integers(len(points), size=steps + 5)[changes]] for points in sets)
    setpoints = np.repeat(middle + 2 * reach * rng.choice([-1, 1], (steps, len(reach))), 50, axis=0)
    for k in range(steps):
        world.e, world.d, last = noises[k], loads[k], world.u
        told = world.readings, setpoints[k : k + 1 + k % 9], loads[k : k + 1 + k % 4] + plant.measured_point
        u = control.step(*told)
        assert control.status == "optimal", f"step {k} is {control.status}"
        assert_allowed(loop, last, u)
        promised = plant.C @ world.x + plant.operating_point[1] if is_process else world.outputs
        excess = np.maximum(promised - loop.output_limits[1], loop.output_limits[0] - promised) / reach
        assert excess.max() <= rounding, f"step {k} breaks an output limit by {excess.max():.2g} of its range"
        world.apply(u, pushes[k] if is_process else None)
    assert control.report.outliers == 0, "vertex noise counts as outliers"


def compare(loop, control, steady, steps=40, seed=0, tolerance=1e-5):
    """The inputs are those of the dense reference, with limits reached and previews given."""
    rng, dense, world = (
        np.random.default_rng(seed),
        DenseLoop(loop, loop.problem.K),
        World(loop.plant, steady),
    )
    world.start(control), dense.start(world.readings, world.u, world.measured)
    points, sensors = dense.model.corners, len(world.e)
    pulls = np.repeat([0.02, 2, -2, 0.3], -(-steps // 4) + 3)[:, None] * rng.uniform(
        -1, 1, len(world.outputs)
    )
    setpoints = world.outputs + pulls * output_spans(loop)
    noises = points.mean(axis=0) + 0.9 * (
        points[rng.integers(len(points), size=steps + 4)] - points.mean(axis=0)
    )
    best = "calibrated" if loop.tube == "replay" else "optimal"
    scale, compared = spans(loop.input_limits, loop.move_weights), 0
    for k in range(steps):
        world.e, world.d = np.split(noises[k], [sensors])
        loads = noises[k : k + 1 + k % 4, sensors:] + loop.plant.measured_point
        told = world.readings, setpoints[k : k + 1 + k % 9], loads
        world.apply(control.step(*told))
        wanted = dense.step(*told, applied=world.u)
        if control.status == best and wanted is not None:
            miss, compared = (np.abs(world.u - wanted) / scale).max(), compared + 1
            assert miss <= tolerance, f"step {k} differs from the reference by {miss:.2g} of the range"
        elif tolerance <= 1e-5 and control.status == best:
            # Along a limit, an inverse response leaves the plans a sliver that DAQP can miss.
            assert dense.keeps_every_row(copy.copy(control).solve(*control.last_query())), (
                f"step {k} is {best}, but breaks a row of the reference"
            )
        elif tolerance <= 1e-5:
            assert wanted is None, f"step {k} is {control.status}, unlike the reference"
    assert compared, "no step could be compared"


def offset(loop, control, steady, kick=0.0):
    """The share of the range that is left of the error under a constant `(e, d)`.

    The setpoint is the output of a steady state with as much room under the loop's tube as any.
    """
    model, K, world = Model(loop.plant), loop.problem.K, settle(loop, control, steady)
    constant = (model.corners.mean(axis=0) + model.corners[0]) / 2
    setpoint = World(loop.plant, model.steady(K, roomiest_correction(loop, model), constant)).outputs
    world.e, world.d = np.split(constant, [len(world.e)])
    for _ in range(20 if kick else 0):  # as on manual, with the inputs far outside their limits
        control.step(world.readings, setpoint, world.measured, applied=world.u)
        world.apply(loop.plant.operating_point[0] + kick * spans(loop.input_limits, loop.move_weights))
    world.apply(control.step(world.readings, setpoint, world.measured, applied=world.u))
    for _ in range(40):
        errors = np.abs(world.follow(control, setpoint, 150).outputs - setpoint) / output_spans(loop)
        if (largest := errors[:, loop.output_weights > 0].max()) < 1e-8:
            break
    return largest


def roomiest_correction(loop, model):
    K, (u0, y0), inputs = loop.problem.K, loop.plant.operating_point, len(loop.plant.inputs)
    lower, upper = np.hstack([loop.output_limits - y0, loop.input_limits - u0])
    rows = model.rows.reshape(2, -1, model.rows.shape[1])[:, :-inputs].reshape(-1, model.rows.shape[1])
    taken = (model.back_offs(K)[-1] + model.insets).reshape(2, -1)[:, :-inputs].ravel()
    input_spans = spans(loop.input_limits, loop.move_weights)
    sizes = np.tile(np.concatenate([output_spans(loop), input_spans]), 2)
    room = np.concatenate([upper, -lower])
    margins = STEADY_SHARE * np.minimum(np.abs(room), np.tile(upper - lower, 2))
    room = (room - taken - np.where(np.isfinite(room), margins, 0.0)) / sizes
    gains = (
        rows @ model.steady(K, np.diag(input_spans), np.zeros((model.Bw.shape[1], inputs))) / sizes[:, None]
    )
    kept = np.isfinite(room)
    best = scipy.optimize.linprog(
        [*[0] * inputs, -1],
        np.c_[gains, np.ones(len(room))][kept],
        room[kept],
        bounds=[(None, None)] * inputs + [(None, 0.5)],
    )
    return best.x[:-1] * input_spans


def leaves_no_offset(loop, control, steady, tolerance=1e-6):
    assert (left := offset(loop, control, steady)) < tolerance, (
        f"an offset of {left:.2g} of the range is left"
    )


def recovers(loop, control, steady):
    """An unstable plant may be beyond saving."""
    if np.abs(np.linalg.eigvals(loop.plant.A)).max() < 1 + 1e-6:
        assert (left := offset(loop, control, steady, 1.0)) < 1e-6, (
            f"{left:.2g} of the range is left after a kick"
        )


DOUBLE = (stress, compare, leaves_no_offset, recovers)
SINGLE = (stress, partial(compare, tolerance=1e-2), partial(leaves_no_offset, tolerance=1e-3))
