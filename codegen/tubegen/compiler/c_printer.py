"""Prints a CasADi function as a plain C function.

CasADi's own generator exports a dozen entry points for each function and passes arrays of pointers, so its
output neither inlines into the solver's loops nor reads as arithmetic.
"""

import textwrap
from collections import Counter
from dataclasses import dataclass

import casadi as ca

_SUM, _PRODUCT, _SIGN, _ATOM = range(4)
_BINARY = {ca.OP_ADD: ("+", _SUM), ca.OP_SUB: ("-", _SUM), ca.OP_MUL: ("*", _PRODUCT)}
_LINE = 100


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


def literal(value: float) -> str:
    """A C literal that reads back as exactly `value`."""
    return repr(float(value) + 0.0)


def _binary(operation: int, left: _Expression, right: _Expression) -> _Expression:
    symbol, precedence = _BINARY[operation]
    # The right operand keeps its brackets: floating-point arithmetic is not associative.
    return _Expression(f"{left.operand(precedence)} {symbol} {right.operand(precedence + 1)}", precedence)


def _apply(operation: int, operands: list[_Expression]) -> _Expression:
    if operation == ca.OP_NEG:
        return _Expression(f"-{operands[0].operand(_ATOM)}", _SIGN)
    if operation == ca.OP_TWICE:
        return _binary(ca.OP_MUL, _Expression(literal(2)), operands[0])
    if operation == ca.OP_SQ:
        return _binary(ca.OP_MUL, operands[0], operands[0])
    return _binary(operation, *operands)


def _operand_sources(function: ca.Function) -> list[list[int]]:
    """For each instruction, the instructions that computed its operands. CasADi reuses registers."""
    writer: dict[int, int] = {}
    sources = []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        registers = [] if operation in (ca.OP_CONST, ca.OP_INPUT) else function.instruction_input(index)
        sources.append([writer[register] for register in registers])
        if operation != ca.OP_OUTPUT:
            writer[function.instruction_output(index)[0]] = index
    return sources


def print_kernel(function: ca.Function, summary: str) -> Kernel:
    """C for `function`, whose arguments and results are dense vectors."""
    sources = _operand_sources(function)
    uses = Counter(source for operands in sources for source in operands)
    values: dict[int, _Expression] = {}
    unused = dict.fromkeys(function.name_in())
    statements = []
    for index, operands in enumerate(sources):
        operation = function.instruction_id(index)
        if operation == ca.OP_CONST:
            constant = function.instruction_constant(index)
            values[index] = _Expression(literal(constant), _SIGN if constant < 0 else _ATOM)
        elif operation == ca.OP_INPUT:
            argument, entry = function.instruction_input(index)
            unused.pop(function.name_in(argument), None)
            values[index] = _Expression(f"{function.name_in(argument)}[{entry}]")
        elif operation == ca.OP_OUTPUT:
            result, entry = function.instruction_output(index)
            statements.append(f"{function.name_out(result)}[{entry}] = {values[operands[0]].text};")
        else:
            values[index] = _apply(operation, [values[source] for source in operands])
            if uses[index] > 1:
                statements.append(f"const real t{index} = {values[index].text};")
                values[index] = _Expression(f"t{index}")

    parameters = [f"const real *restrict {name}" for name in function.name_in()]
    parameters += [f"real *restrict {name}" for name in function.name_out()]
    lines = [f"(void){name};" for name in unused]
    for statement in statements:
        lines += textwrap.wrap(statement, _LINE, subsequent_indent="    ", break_on_hyphens=False)
    return Kernel(function.name(), summary, parameters, lines)
