"""Fills the templates from a `Build`."""

import json
from functools import cache

import jinja2
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.build import Build
from tubegen.compiler.constant_tables import stated_bounds
from tubegen.compiler.margins import row_spans
from tubegen.compiler.precision import Precision
from tubegen.compiler.project import Project
from tubegen.compiler.short_cuts import has_pairs, has_tableau, keeps_evidence
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.problem.disturbances import enters_directly, left_inverse
from tubegen.problem.lasting_modes import constant_rows
from tubegen.tube.propagation import Tube
from tubegen.tube.room import SHARE
from tubegen.tube.tracking import TrackingSet

# From this many states on, the feedback of a sparse model is worth SIMD.
_WIDE = 14


def library_files(build: Build) -> dict[str, str]:
    """The C library, and the Python package around it, by relative path."""
    headers = ["workspace", *_headers(build)]
    templates = {f"{build.source.problem.name}.{kind}": f"library/NAME.{kind}" for kind in "hc"}
    templates |= {f"internal/{header.rpartition('/')[2]}.h": f"library/{header}.h" for header in headers}
    return filled(
        templates | {"python/binding.c": "python/binding.c", "__init__.py": "python/__init__.py"}, build
    )


def project_files(build: Build, project: Project) -> dict[str, str]:
    templates = {
        path: f"project/{path}" for path in ("Makefile", "CMakeLists.txt", "README.md", "selftest/main.c")
    }
    templates["example/main.c"] = f"project/example/{'loop' if build.closed else 'main'}.c"
    return filled(templates, build, footprint=project.footprint, **project.self_test._asdict())


def filled(templates: dict[str, str], build: Build, **more: object) -> dict[str, str]:
    """`templates` has each file's template, without its suffix."""
    environment, context = _environment(build.precision), vars(build) | _shorthands(build) | more
    return {path: environment.get_template(f"{name}.j2").render(context) for path, name in templates.items()}


def _shorthands(build: Build) -> dict[str, object]:
    """What keeps the templates' own logic thin."""
    source, layout, problem = build.source, build.layout, build.source.problem
    (nx, nu), model, bounds = problem.B.shape, layout.blocks["model"].value, np.array(stated_bounds(problem))
    return {
        "problem": problem,
        "name": problem.name,
        "NAME": problem.name.upper(),
        "nx": nx,
        "nu": nu,
        "single": build.precision.is_single,
        "full": build.tables is None,
        "headers": [header.rpartition("/")[2] for header in _headers(build)],
        "tracking": problem.terminal_set == "tracking",
        "steady": build.tightening.tracking and _steady(build.tightening.tracking),
        "tube": Tube(problem),
        "replay": bool(problem.replay),
        "is_narrowed": source.loop is not None and source.loop.plant.residual_margin < 0,
        "replayed": _with_a_column(build.tightening.replayed) if problem.replay else None,
        "constant_rows": constant_rows(problem) if len(problem.constraints.c) else np.zeros((1, nx)),
        "has_lasting_modes": problem.modes.lasting.any(),
        "has_entry": not enters_directly(problem.Bw),
        "entry_inverse": left_inverse(problem.Bw),
        "closed_loop_varies": layout.closed_loop_varies,
        "max_iterations": 400 + 20 * (build.lengths.ROWS + problem.horizon * nu),
        "rows": layout.rows,
        "row_kinds": [
            "STATE_ONLY" if not row[nx:].any() else "MIXED" if row[:nx].any() else "ACTION_ONLY"
            for row in layout.rows
        ],
        "row_spans": row_spans(problem) if len(problem.constraints.c) else np.ones(1),
        "row_margins": np.resize(build.margins, len(layout.rows)),
        "stated_bounds": {"STATE": bounds[:, :nx], "ACTION": bounds[:, nx:]},
        "enlargement": source.enlargement,
        "identity": bytes.fromhex(source.identity),
        "has_bounded_parameters": problem.blocks.vary(*problem.blocks.parameters),
        "varies": {name: block.varies for name, block in layout.blocks.items()},
        "tube_has_slopes": problem.blocks.vary("A", "B", "K", *DISTURBANCE_BLOCKS) and not problem.replay,
        "keeps_directions": layout.support != "facets" or layout.closed_loop_varies,
        "has_tableau": has_tableau(build),
        "has_pairs": has_pairs(build),
        "keeps_evidence": keeps_evidence(build),
        "dense_model": layout.is_dense,
        "wide_states": not layout.is_dense and nx >= _WIDE,
        "model_columns": _padded(np.vstack([model.T, problem.b])),
        "model_rows": _padded(model),
        "parameter_shapes": {name: problem.blocks[name].shape for name in problem.learn},
    }


def _headers(build: Build) -> list[str]:
    """The templates under library/ that become the headers under internal/, as they are included."""
    problem, full, is_loop = build.source.problem, build.tables is None, build.closed is not None
    tracking, can_move_limits = problem.terminal_set == "tracking", full or is_loop
    groups = (
        (True, "names numerics/precision numerics/flash data tables"),
        (True, "numerics/packs numerics/vectors numerics/matrices kernels qp/stage"),
        (can_move_limits, "numerics/simplex tube/action_bounds"),
        (can_move_limits and tracking, "tube/steady"),
        (has_tableau(build), "numerics/tableau"),
        (has_pairs(build), "numerics/skewed_box"),
        (full and problem.replay, "tube/replay"),
        (full, "tube/support tube/tightening"),
        (keeps_evidence(build), "tube/evidence"),
        (full and problem.terminal_set, "tube/tracking" if tracking else "tube/terminal"),
        (build.lengths.LEAP is not None, "qp/leaps"),
        (True, "qp/feedforward qp/terminal_rows qp/rows qp/free_tail qp/tolerance qp/stored_factor"),
        (
            True,
            "qp/filter_factor qp/factor qp/working_set qp/scores qp/active_set qp/ranking qp/mpc qp/fallback",
        ),
        (full, "qp/riccati qp/priorities qp/tail_gramians qp/exploration tube/update tube/blob"),
        (full, "derivatives/tube_slopes derivatives/sensitivity"),
        (is_loop, "loop/signals loop/loop_limits loop/predictor loop/references loop/step"),
        (True, "start"),
    )
    return [header for is_needed, group in groups if is_needed for header in group.split()]


@cache
def _environment(precision: Precision) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tubegen.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    for name in ("literal", "initialiser", "matrix_initialiser", "macro_initialiser", "upward"):
        environment.filters[name] = getattr(precision, name)
    environment.filters |= {"quoted": _quoted, "c_string": _c_string}
    return environment


def _quoted(text: str) -> str:
    """One printable line."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _c_string(text: str) -> str:
    """A literal of UTF-8 that may stand in a comment too: it can neither end one nor hold a trigraph."""
    shown = (
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\?*' else f"\\{byte:03o}" for byte in text.encode()
    )
    return f'"{"".join(shown)}"'


def _padded(matrix: Array) -> Array:
    return np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 8)])


def _with_a_column(table: Array) -> Array:
    """For the row that stands in for no constraints."""
    return table if table.size else np.zeros((1, 1))


def _steady(tracking: TrackingSet) -> dict[str, object]:
    """A tracking set's tables. C has no empty arrays, so one row that always holds stands in for none."""
    tables = {key: getattr(tracking.room, key) for key in ("opposite", "scales", "at_center")}
    tables |= {key: getattr(tracking, key) for key in ("tails", "kept_steps", "settling_steps")}
    stand_ins = {key: np.array([-(key == "opposite")]) for key, table in tables.items() if not len(table)}
    return {"share": SHARE} | tables | stand_ins
