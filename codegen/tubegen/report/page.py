"""One HTML file that needs nothing else, not even a script."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, as_path
from tubegen.loops.stored import loop_of
from tubegen.names import shown
from tubegen.report import loop_pictures, series, sets
from tubegen.report.canvas import as_data_address, drawing
from tubegen.report.files import write_report
from tubegen.report.run import Run
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.history import History, LoopHistory
from tubegen.simulation.summary import summarise

_PICTURES = {
    "trajectories": series.trajectories,
    "tube": sets.tube,
    "disturbances": sets.disturbances,
    "learning": series.learning_curves,
    "timing": series.timing,
}
_LOOP_PICTURES = {
    "trajectories": loop_pictures.signals,
    "innovations": loop_pictures.innovations,
    "learning": series.learning_curves,
    "timing": series.timing,
}


def write_html_report(
    path: PathName, mpc: Controller, history: History, *, initial: Controller | None = None
) -> Path:
    """Draw a run of `train` or `simulate`. With `initial`, the sets before learning are drawn too.

    An earlier report is replaced, and no other file.
    """
    if not isinstance(mpc, Controller) or not isinstance(initial, Controller | None):
        raise ArgumentError("mpc and initial must be controllers; make one with tubegen.compile(problem)")
    if not isinstance(history, History) or not len(history.costs) or np.isnan(history.costs).any():
        raise ArgumentError(
            "history must be that of a finished run of train or simulate, with at least one step"
        )
    sizes = (history.states.shape[1], history.actions.shape[1])
    kind = isinstance(history, LoopHistory), sizes
    if any(_kind_of_history(controller) != kind for controller in (mpc, initial or mpc)):
        raise ArgumentError(f"history has {sizes[0]} states and {sizes[1]} actions; give its own controller")
    write_page(target := as_path(path), Run(mpc, history, initial), "Closed loop", ())
    return target


def _kind_of_history(mpc: Controller) -> tuple[bool, tuple[int, ...]]:
    if not isinstance(mpc, LoopController):
        return False, mpc.problem.B.shape
    plant = loop_of(mpc).plant
    return True, (len(plant.outputs + plant.measured), len(plant.inputs))


def write_page(path: Path, run: Run, heading: str, notes: Sequence[str]) -> None:
    is_loop = isinstance(run.mpc, LoopController)
    with drawing():
        pictures = {
            name: as_data_address(draw(run))
            for name, draw in (_LOOP_PICTURES if is_loop else _PICTURES).items()
        }
    write_report(
        path,
        "page.html.j2",
        problem=run.problem,
        summary=summarise(run.mpc, run.history),
        back_offs=None if run.mpc.engine.manifest.control_only else run.mpc.tightening[-1],
        is_loop=is_loop,
        heading=heading,
        notes=notes,
        pictures=pictures,
        most_states=sets.MOST_STATES,
        shown=shown,
    )
