"""A learner, with its controller, as the content of a checkpoint."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import FLOAT
from tubegen.files.storage import PathName, as_path, is_count, require
from tubegen.learning import archive
from tubegen.runtime.controller import Controller
from tubegen.runtime.engine import Snapshot
from tubegen.runtime.manifest import Manifest


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`kind` names the learner's class, `shadow` is where a guarded one's updates go, and `run` is what
    `train` needs to go on."""

    kind: str
    settings: dict[str, Any]
    state: dict[str, Any]
    controller: Snapshot
    shadow: Snapshot | None = None
    run: dict[str, Any] | None = None

    @property
    def is_older_than_guard(self) -> bool:
        return "guard" not in self.state

    def write(self, path: PathName) -> None:
        content: dict[str, Any] = {
            "learner": self.kind,
            "settings": self.settings,
            "state": self.state,
            "run": self.run,
        }
        content |= _stored(self.controller) | {"manifest": self.controller.manifest.to_json()}
        content["shadow"] = self.shadow and _stored(self.shadow)
        archive.write(as_path(path, "the checkpoint"), content, self.state["steps"])

    @classmethod
    def read(cls, path: PathName) -> Self:
        content = archive.read(as_path(path, "the checkpoint"))
        with archive.reading(path):
            manifest = Manifest.from_json(json.loads(content["manifest"]))
            controller = _snapshot(manifest, content)
            shadow = None if content.get("shadow") is None else _snapshot(manifest, content["shadow"])
            return cls(
                content["learner"], content["settings"], content["state"], controller, shadow, content["run"]
            )

    def require_fit(self, mpc: Controller, batch_size: int) -> None:
        """The C is told no array's size, so each must have the one that it works out for this controller."""
        ours, state = mpc.engine.snapshot(), self.state
        for theirs in filter(None, (self.controller, self.shadow)):
            if theirs.layout == ours.layout:
                require(
                    (theirs.workspace.shape, theirs.workspace.dtype)
                    == (ours.workspace.shape, ours.workspace.dtype)
                )
            require(_is_array(theirs.running_state, ours.running_state.shape))
            require(not len(ours.running_state) or all(0 <= n < 2**53 for n in theirs.running_state[-4:]))
        require(all(is_count(state[count]) for count in ("steps", "updates", "samples")))

        manifest, nx, nz = ours.manifest, mpc.engine.states, mpc.engine.states + mpc.engine.actions
        stated, count, arrays = manifest.problem, manifest.parameters.size, dict(state["arrays"])
        nw, hull = stated.disturbances, state["hull"]
        require(
            any(
                _is_array(state["memory"], (batch_size, nx + (1 + rows) * nz + 2))
                for rows in (1, stated.horizon + 1, stated.horizon + 2)
            )
        )
        for name, average in state["averages"].items():
            shape = {
                "direction": (count,),
                "evidence": (count,),
                "spread": (nz - nx,),
                "policy": (batch_size, nz - nx),
            }.get(name, ())
            require(np.shape(average) == shape and np.isfinite(average).all())
        require(is_count(state["averages"].get("count", 0)))

        for side in ("lower", "upper"):
            require(_is_array(bound := arrays.pop(side), (count,)) and not np.isnan(bound).any())
        arrays.setdefault("entry_inverse", np.eye(nx))
        _require_arrays(
            arrays,
            **dict.fromkeys(("widths", "margin", "prior_margin", "rounding"), (nw,)),
            model=(nx, nz),
            drift=(nx,),
            normals=(0,) if manifest.support == "vertices" else (manifest.set_size, nw),
            scale=(count,),
            least_H=(nz, nz),
            least_P=(nx, nx),
            least_c=(len(stated.constraint_names),),
            prior=(len(arrays["prior"]), nw),
            entry_inverse=(nw, nx),
        )
        width = nw + nz * ("model" in manifest.data_starts)
        facets = manifest.set_size if len(hull["reach"]) and manifest.support != "vertices" else 0
        _require_arrays(
            hull,
            **dict.fromkeys(("points", "witnesses"), (len(hull["points"]), width)),
            **dict.fromkeys(("lower", "upper"), (width,)),
            normals=(facets, width),
            reach=(facets,),
        )
        require((np.abs(hull["points"]) < 1e300).all())  # the C subtracts one from another


def _stored(snapshot: Snapshot) -> dict[str, Any]:
    return {
        "blob": np.frombuffer(snapshot.blob, np.uint8),
        "layout": snapshot.layout,
        "workspace": snapshot.workspace,
        "running_state": snapshot.running_state,
        "seal": _seal(snapshot.layout, snapshot.workspace),
    }


def _snapshot(manifest: Manifest, stored: dict[str, Any]) -> Snapshot:
    """A workspace holds indices that the C trusts. One without a seal gives way to the blob."""
    layout, workspace, seal = stored["layout"], stored["workspace"], stored.get("seal")
    require(seal in (None, _seal(layout, workspace)))
    running_state = stored.get("running_state", np.empty(0))
    return Snapshot(manifest, stored["blob"].tobytes(), layout if seal else "", workspace, running_state)


def _seal(layout: str, workspace: NDArray[np.uint8]) -> str:
    return hashlib.sha256(layout.encode() + workspace.tobytes()).hexdigest()


def is_finite_array(array: Any, shape: tuple[int, ...]) -> bool:
    return _is_array(array, shape) and bool(np.isfinite(array).all())


def _is_array(array: Any, shape: tuple[int, ...]) -> bool:
    return isinstance(array, np.ndarray) and (array.dtype, array.shape) == (FLOAT, shape)


def _require_arrays(arrays: dict[str, Any], **shapes: tuple[int, ...]) -> None:
    require(arrays.keys() == shapes.keys())
    require(all(is_finite_array(arrays[name], shapes[name]) for name in shapes))
