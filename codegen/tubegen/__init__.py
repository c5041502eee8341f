"""Compile robust tube MPC to C, and tune it safely in closed loop."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tubegen.errors import BuildError, Error, SolveError, TubeError
from tubegen.problem.constraints import Constraints
from tubegen.problem.polytope import Polytope
from tubegen.runtime.controller import Controller
from tubegen.runtime.loading import load
from tubegen.runtime.loop_controller import LoopController, LoopReport
from tubegen.runtime.solution import BatchSolution, Solution, Status

if TYPE_CHECKING:
    from tubegen.adapters.safety_filter import FilteredAction, SafetyFilter
    from tubegen.adapters.safety_wrapper import SafetyWrapper
    from tubegen.analysis.report import Check, Report
    from tubegen.analysis.verification import verify
    from tubegen.compiler.pipeline import compile, generate
    from tubegen.data.fitting import Fit, fit
    from tubegen.data.logs import read_log
    from tubegen.data.risk import risk_bound
    from tubegen.identification.identify import identify
    from tubegen.learning.checkpoint import load_checkpoint
    from tubegen.learning.comparison import compare
    from tubegen.learning.exploration import DistanceExploration, LinearExploration
    from tubegen.learning.history import History
    from tubegen.learning.policy_gradient import PolicyGradient
    from tubegen.learning.q_learning import QLearning
    from tubegen.learning.safe_design import SafeDesign
    from tubegen.learning.schedules import Decay
    from tubegen.learning.sweeps import sweep
    from tubegen.learning.training import simulate, train
    from tubegen.learning.transitions import Transitions
    from tubegen.learning.tuning import tune
    from tubegen.loops.loop import Loop
    from tubegen.loops.plant import Plant
    from tubegen.plants.nonlinear import NonlinearModel
    from tubegen.problem.parameters import parameter
    from tubegen.problem.problem import Problem
    from tubegen.report.page import write_html_report
    from tubegen.tube.fitting import fit_gain

# Imported on first use, so that loading a controller pays for neither CasADi nor SciPy.
_LAZY = {
    "Check": "analysis.report",
    "Decay": "learning.schedules",
    "DistanceExploration": "learning.exploration",
    "FilteredAction": "adapters.safety_filter",
    "Fit": "data.fitting",
    "History": "learning.history",
    "LinearExploration": "learning.exploration",
    "Loop": "loops.loop",
    "NonlinearModel": "plants.nonlinear",
    "Plant": "loops.plant",
    "PolicyGradient": "learning.policy_gradient",
    "Problem": "problem.problem",
    "QLearning": "learning.q_learning",
    "Report": "analysis.report",
    "SafeDesign": "learning.safe_design",
    "SafetyFilter": "adapters.safety_filter",
    "SafetyWrapper": "adapters.safety_wrapper",
    "Transitions": "learning.transitions",
    "compare": "learning.comparison",
    "compile": "compiler.pipeline",
    "fit": "data.fitting",
    "fit_gain": "tube.fitting",
    "generate": "compiler.pipeline",
    "identify": "identification.identify",
    "load_checkpoint": "learning.checkpoint",
    "parameter": "problem.parameters",
    "read_log": "data.logs",
    "risk_bound": "data.risk",
    "simulate": "learning.training",
    "sweep": "learning.sweeps",
    "train": "learning.training",
    "tune": "learning.tuning",
    "verify": "analysis.verification",
    "write_html_report": "report.page",
}

__all__ = [
    "BatchSolution",
    "BuildError",
    "Check",
    "Constraints",
    "Controller",
    "Decay",
    "DistanceExploration",
    "Error",
    "FilteredAction",
    "Fit",
    "History",
    "LinearExploration",
    "Loop",
    "LoopController",
    "LoopReport",
    "NonlinearModel",
    "Plant",
    "PolicyGradient",
    "Polytope",
    "Problem",
    "QLearning",
    "Report",
    "SafeDesign",
    "SafetyFilter",
    "SafetyWrapper",
    "Solution",
    "SolveError",
    "Status",
    "Transitions",
    "TubeError",
    "compare",
    "compile",
    "fit",
    "fit_gain",
    "generate",
    "identify",
    "load",
    "load_checkpoint",
    "parameter",
    "read_log",
    "risk_bound",
    "simulate",
    "sweep",
    "train",
    "tune",
    "verify",
    "write_html_report",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'tubegen' has no attribute {name!r}")
        return getattr(import_module(f"tubegen.{_LAZY[name]}"), name)
