"""What a problem states, as the code that stores and writes it reads it."""

from typing import Literal, NamedTuple

from tubegen.arrays import Array
from tubegen.problem.blocks import Blocks
from tubegen.problem.constraints import Constraints
from tubegen.sets.polytope import Polytope


class Split(NamedTuple):
    """`lasting` projects a state on the harmless modes of a closed loop, and `constant` on those seen."""

    lasting: Array
    constant: Array


class Statement:
    """The arguments of `Problem`, checked and with defaults filled in."""

    name: str
    A: Array
    B: Array
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    sampling_time: float | None
    Bw: Array
    H: Array
    b: Array
    reference: Array
    horizon: int
    discount: float
    penalty: float
    constraints: Constraints
    disturbance: Polytope | None
    terminal_set: bool | Literal["tracking"]
    terminal_center: tuple[Array, Array]
    max_terminal_rows: int | None
    replay: tuple[Array, ...]
    P: Array
    K: Array
    learn: tuple[str, ...]
    blocks: Blocks
    modes: Split
