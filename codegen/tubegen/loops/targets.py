"""The fixed linear maps of a loop's step: where the predictor rests, and what each stage aims at."""

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.loops.lifted import Lifted
from tubegen.loops.plant import Plant
from tubegen.loops.settings import Settings
from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube

_RANK = 1e-9


def rest_map(plant: Plant) -> Array:
    """From constant `(u, d, readings)` to the state at which the predictor rests."""
    return np.asarray(
        np.linalg.solve(np.eye(len(plant.A)) - plant.predictor, np.hstack([plant.B, plant.Bd, plant.L]))
    )


def steady_maps(problem: Problem) -> tuple[Array, Array]:
    """The steady stage `z` under `u = v - K x`, as maps of `v` and of a constant disturbance."""
    return _steady_maps(problem, problem.K)


def usual_disturbance(problem: Problem) -> Array:
    """One that may last for ever inside the tube. In a replay tube, the middle of the set need not."""
    if problem.disturbance is None or problem.replay:
        return np.zeros(problem.Bw.shape[1])
    return np.asarray(np.mean(problem.disturbance.bounding_box, axis=0))


def costless_rests(loop: Settings, K: Array) -> Array:
    """A column for each way in which a steady stage can change at no cost. Any stabilising `K` will do."""
    lifted = Lifted(loop.plant)
    free = _steady_maps(lifted, K)[0]
    rows = np.vstack([lifted.outputs[loop.output_weights > 0], lifted.inputs[loop.input_weights > 0]])
    return np.asarray(free @ _split(_effects(rows, free))[1])


def target_map(loop: Settings, problem: Problem) -> Array:
    """From `(setpoint, e, d)` to the steady stage whose outputs are nearest, and then whose input is least.

    Both are measured in their weights first, so that units do not matter.
    """
    lifted, outputs = Lifted(loop.plant), len(loop.plant.outputs)
    free, from_disturbance = steady_maps(problem)
    target = np.hstack([np.zeros((len(free), outputs)), from_disturbance])
    setpoint = np.eye(outputs, target.shape[1])
    aims = (
        (lifted.outputs, setpoint, np.sqrt(loop.output_weights)),
        (lifted.inputs, 0.0, np.sqrt(loop.input_weights)),
        (lifted.inputs, 0.0, np.ones(len(lifted.inputs))),
        (lifted.outputs, setpoint, np.ones(outputs)),
    )
    for rows, wanted, weights in aims:
        effects = _effects(rows, free)
        moving, still = _split(effects * (weights > 0)[:, None])
        miss = (wanted - rows @ target) * weights[:, None]
        target = target + free @ moving @ _least_squares(effects @ moving * weights[:, None], miss)
        sizes, free = np.abs(free) @ np.abs(still), free @ still
        free[np.abs(free) <= _RANK * sizes] = 0.0
    return target


def stage_references(problem: Problem, targets: Array, expected: Array) -> Array:
    """For each row of targets and of constant `(e, d)`, the references of stages 0 to N: less the drift."""
    drift, references = np.zeros((len(targets), len(problem.A))), []
    closed_loop = Tube(problem).closed_loop
    for _ in range(problem.horizon + 1):
        references.append(targets - np.hstack([drift, -drift @ problem.K.T]))
        drift = drift @ closed_loop.T + expected @ problem.Bw.T
    return np.stack(references, axis=1)


def _steady_maps(model: Problem | Lifted, K: Array) -> tuple[Array, Array]:
    states, actions = model.B.shape
    drives = np.hstack([model.B, model.Bw])
    x = np.linalg.solve(np.eye(states) - model.A + model.B @ K, drives)
    direct = np.eye(actions, drives.shape[1])
    # An integrator's input is zero at rest, and rounding must not pass for a way to move it.
    u_sizes = direct + np.abs(K) @ np.abs(x)
    sizes = np.vstack([np.abs(model.A) @ np.abs(x) + np.abs(drives) + np.abs(model.B) @ u_sizes, u_sizes])
    z = np.vstack([x, direct - K @ x])
    z[np.abs(z) <= 1e-12 * sizes] = 0.0
    return z[:, :actions], z[:, actions:]


def _effects(rows: Array, directions: Array) -> Array:
    """The product, with exact zeros where its terms cancel."""
    effects = rows @ directions
    return np.where(np.abs(effects) <= _RANK * (np.abs(rows) @ np.abs(directions)), 0.0, effects)


def _split(effects: Array) -> tuple[Array, Array]:
    """Bases of the directions that have an effect and of those that have none, whatever the units."""
    scaled, units = effects.copy(), np.ones(effects.shape[1])
    for _ in range(8 * bool(effects.size)):
        scaled /= np.sqrt(np.where(scaled.any(axis=1), np.abs(scaled).max(axis=1), 1.0))[:, None]
        factors = np.sqrt(np.where(scaled.any(axis=0), np.abs(scaled).max(axis=0), 1.0))
        scaled, units = scaled / factors, units / factors
    _, widths, axes = np.linalg.svd(scaled)
    rank = int((widths > _RANK).sum())
    axes[np.abs(axes) < 1e-14] = 0.0
    return axes[:rank].T * units[:, None], axes[rank:].T * units[:, None]


def _least_squares(matrix: Array, right: Array) -> Array:
    """For independent columns. With its large rows first, QR is accurate for weights that are far apart."""
    if not matrix.size:
        return np.zeros((matrix.shape[1], right.shape[1]))
    order = np.argsort(-np.abs(matrix).max(axis=1))
    q, r, columns = scipy.linalg.qr(matrix[order], mode="economic", pivoting=True)
    return np.asarray(scipy.linalg.solve_triangular(r, q.T @ right[order])[np.argsort(columns)])
