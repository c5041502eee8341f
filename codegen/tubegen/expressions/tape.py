"""Expressions as plain lists. Unlike CasADi's own serialisation, they do not depend on its version."""

from collections.abc import Mapping

import casadi as ca

from tubegen.errors import ArgumentError
from tubegen.expressions.symbols import as_column, from_column, stacked_symbols
from tubegen.expressions.values import Entries, Parameter, Step

# What the generated C can compute, with CasADi's names.
_UNARY = (
    *("neg", "twice", "sq", "inv", "sqrt", "exp", "expm1", "log", "log1p", "erf", "fabs", "sign", "not"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_BINARY = (
    *("add", "sub", "mul", "div", "pow", "constpow", "atan2", "hypot", "fmin", "fmax"),
    *("lt", "le", "eq", "ne", "and", "or", "if_else_zero"),
)
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in _UNARY + _BINARY}
_NAMES = {code: name for name, code in _CODES.items()}


def steps_of(function: ca.Function) -> list[Step]:
    """Each step is an operation's name, and then the earlier steps that are its operands.

    The exceptions are `["const", value]`, `["input", argument, entry]` and `["output", step, result, entry]`.
    """
    writer: dict[int, int] = {}  # CasADi reuses registers
    steps: list[Step] = []
    for index in range(function.n_instructions()):
        code, read = function.instruction_id(index), function.instruction_input(index)
        if code == ca.OP_OUTPUT:
            steps.append(["output", writer[read[0]], *function.instruction_output(index)])
            continue
        if code == ca.OP_CONST:
            steps.append(["const", function.instruction_constant(index)])
        elif code == ca.OP_INPUT:
            steps.append(["input", *read])
        elif code in _NAMES:
            steps.append([_NAMES[code], *(writer[register] for register in read)])
        else:
            name = next(key for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == code)
            raise ArgumentError(f"an expression uses CasADi's {name}; use arithmetic and smooth functions")
        writer[function.instruction_output(index)[0]] = index
    return steps


def record(entries: Entries, parameters: Mapping[str, Parameter]) -> list[Step]:
    return steps_of(
        ca.Function("block", [stacked_symbols(parameters.values())], [ca.densify(as_column(entries))])
    )


def replay(steps: list[Step], parameters: Mapping[str, Parameter], shape: tuple[int, ...]) -> Entries:
    symbols = stacked_symbols(parameters.values())
    values, column = {}, {}
    for index, (operation, *operands) in enumerate(steps):
        if operation == "const":
            values[index] = ca.SX(float(operands[0]))
        elif operation == "input":
            values[index] = symbols[range(symbols.numel())[operands[1]]]
        elif operation == "output":
            column[operands[2]] = values[operands[0]]
        else:
            apply = ca.SX.unary if operation in _UNARY else ca.SX.binary
            values[index] = apply(_CODES[operation], *(values[operand] for operand in operands))
    return from_column(ca.vertcat(*(column[entry] for entry in sorted(column))), shape)
