"""Prints a CasADi function as a plain C function.

CasADi's own generator exports a dozen entry points for each function and passes arrays of pointers, so its
output neither inlines into the solver's loops nor reads as arithmetic.
"""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import casadi as ca

from tubegen.compiler.precision import Precision
from tubegen.expressions.tape import steps_of
from tubegen.expressions.values import Step

_SUM, _PRODUCT, _SIGN, _ATOM = range(4)
_ARITHMETIC = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_CONDITIONS = {
    **{"lt": "{0} < {1}", "le": "{0} <= {1}", "eq": "{0} == {1}", "ne": "{0} != {1}", "not": "{0} == 0"},
    **{"and": "{0} != 0 && {1} != 0", "or": "{0} != 0 || {1} != 0", "if_else_zero": "{0} != 0 ? {1} : 0"},
    "sign": "({0} > 0) - ({0} < 0)",
}
_LINE = 100
_SHORTEST_COPY = 32
# Compilers limit the nesting of an expression.
_LONGEST_EXPRESSION = 2000


@dataclass(frozen=True)
class Kernel:
    name: str
    summary: str
    parameters: list[str]
    lines: list[str]


@dataclass(frozen=True)
class _Expression:
    text: str
    precedence: int = _ATOM

    def operand(self, least: int) -> str:
        return self.text if self.precedence >= least else f"({self.text})"


def _apply(operation: str, *operands: _Expression) -> _Expression:
    first = operands[0]
    if operation in _ARITHMETIC:
        symbol, precedence = _ARITHMETIC[operation]
        # The right operand keeps its brackets: floating-point arithmetic is not associative.
        text = f"{first.operand(precedence)} {symbol} {operands[1].operand(precedence + 1)}"
        return _Expression(text, precedence)
    if operation in _CONDITIONS:
        condition = _CONDITIONS[operation].format(*(operand.operand(_ATOM) for operand in operands))
        return _Expression(f"(real)({condition})", _SIGN)
    if operation == "neg":
        return _Expression(f"-{first.operand(_ATOM)}", _SIGN)
    if operation in ("twice", "inv"):
        return (
            _apply("mul", _Expression("2"), first)
            if operation == "twice"
            else _apply("div", _Expression("1"), first)
        )
    if operation == "sq":
        return _apply("mul", first, first)
    function = operation.removeprefix("const")
    return _Expression(f"MATH({function})({', '.join(operand.text for operand in operands)})")


def _signed_input(steps: list[Step], index: int) -> tuple[int, int] | None:
    """The sign and the step of the input that a step is, or is the negative of."""
    sign, source = (-1, steps[index][1]) if steps[index][0] == "neg" else (1, index)
    return (sign, source) if steps[source][0] == "input" else None


def _runs(steps: list[Step]) -> dict[int, int]:
    """For outputs that copy or negate a long run of an input: its length at the first step, then zeros."""

    def offset(index: int) -> tuple[int, ...]:
        _, value, result, entry = steps[index]
        if (copied := _signed_input(steps, value)) is None:
            return (index,)
        sign, source = copied
        return result, sign, steps[source][1], entry - steps[source][2]

    lengths: dict[int, int] = {}
    for _, group in groupby((index for index, step in enumerate(steps) if step[0] == "output"), offset):
        if len(run := list(group)) >= _SHORTEST_COPY:
            lengths |= dict.fromkeys(run, 0) | {run[0]: len(run)}
    return lengths


def _statements(function: ca.Function, steps: list[Step], precision: Precision) -> Iterator[str]:
    uses: Counter[int] = Counter()
    for operation, *operands in steps:
        if operation not in ("const", "input"):
            uses.update(operands[:1] if operation == "output" else operands * (1 + (operation == "sq")))
    runs = _runs(steps)
    values: dict[int, _Expression] = {}
    for index, (operation, *operands) in enumerate(steps):
        if operation == "const":
            values[index] = _Expression(precision.literal(operands[0]), _SIGN if operands[0] < 0 else _ATOM)
        elif operation == "input":
            values[index] = _Expression(f"{function.name_in(operands[0])}[{operands[1]}]")
        elif operation == "output":
            source, target = values[operands[0]].text, f"{function.name_out(operands[1])}[{operands[2]}]"
            if index not in runs:
                yield f"{target} = {source};"
            elif runs[index] and (copied := _signed_input(steps, operands[0])):
                yield f"copy_scaled({runs[index]}, {copied[0]}, &{values[copied[1]].text}, &{target});"
        else:
            values[index] = _apply(operation, *(values[operand] for operand in operands))
            is_shared = uses[index] > 1 and not _signed_input(steps, index)
            if is_shared or len(values[index].text) > _LONGEST_EXPRESSION:
                yield f"const real t{index} = {values[index].text};"
                values[index] = _Expression(f"t{index}")


def print_kernel(function: ca.Function, summary: str, precision: Precision) -> Kernel:
    """C for `function`, whose arguments and results are dense vectors."""
    steps = steps_of(function)
    used = {function.name_in(step[1]) for step in steps if step[0] == "input"}
    used |= {function.name_out(step[2]) for step in steps if step[0] == "output"}
    parameters = [f"const real *restrict {name}" for name in function.name_in()]
    parameters += [f"real *restrict {name}" for name in function.name_out()]
    lines = [f"(void){name};" for name in (*function.name_in(), *function.name_out()) if name not in used]
    for statement in _statements(function, steps, precision):
        lines += textwrap.wrap(
            statement, _LINE, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
        )
    return Kernel(function.name(), summary, parameters, lines)
