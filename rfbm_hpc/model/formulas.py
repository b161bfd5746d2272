"""Formulas in decks. Python's parser finds their structure, and nothing is evaluated as Python."""

import ast
import difflib
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.jit.programs import OPERATIONS, Program, evaluate, operate
from rfbm_hpc.schema import AXIS_NAMES

LONGEST, DEEPEST = 1000, 100  # the limits on characters, and on nested operations
_MULTIPLIED_UP_TO = 64  # Whole powers up to this are multiplied out; `pow` is 20 times slower.
_POSITION, _TIME, _NUMBERS = range(3)  # a program's groups of inputs

_CONSTANTS = {"pi": math.pi, "e": math.e}
_SAME_NAME = (
    "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh sign floor ceil hypot"
)
_WITH_INVERSE = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
FUNCTIONS = {
    **{name: name for name in (*_SAME_NAME.split(), "erf", "erfc")},
    **{prefix + name: f"arc{name}" for prefix in ("a", "arc") for name in _WITH_INVERSE},
    **{"ln": "log", "abs": "fabs", "min": "minimum", "max": "maximum", "mod": "remainder"},
    "pow": "power",
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_ALLOWED = "use numbers, names, + - * / ^, comparisons and functions such as exp(x)"
_COMMON_MISTAKES = {
    r"\b(np|numpy|math)\.": "write a function's name alone, as in sin(x)",
    r"(?<![<>=!])=(?!=)": "write == to compare; a formula is only what follows an equals sign",
    r"\b(and|or|not)\b": "write (x > 0)*(y > 0) for and, max(x > 0, y > 0) for or, 1 - (x > 0) for not",
}


class Formulas(NamedTuple):
    """Compiled formulas. Their numbers are data, so formulas that differ only in those share a kernel."""

    program: Program
    numbers: tuple[float, ...]

    @property
    def timeless(self) -> bool:
        """Whether no formula depends on the time."""
        return ("input", _TIME, 0) not in self.program.steps


@inlined
def values_of(formulas: Formulas, x: Point, time: float) -> Point:
    """Return the value of each formula at the position x and this time."""
    return evaluate(formulas.program, (x, (time,), formulas.numbers))


def formula_text(value: Any) -> str:
    """Return a deck's value as a formula. A number counts as one, since `--set` turns "2" into 2."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError('must be a formula in quotes, such as "4*x - 4*x^3"')
    return str(value)


def parse_formulas(texts: Sequence[str], dimensions: int) -> Formulas:
    """Translate formulas of so many axes for the kernels, or raise a BadKeyError for `formula`."""
    writer = _Writer(dimensions)
    results = tuple(_Reader(text, writer).read() for text in texts)
    return Formulas(Program(tuple(writer.places), results), (*writer.numbers, 0.0))


class _Writer:
    """Collects the operations of a program, and keeps each distinct one only once.

    Each method adds what is needed for one value, and returns that value's place in the program.
    """

    def __init__(self, dimensions: int) -> None:
        self.axes = AXIS_NAMES[:dimensions]
        self.places: dict[tuple[Any, ...], int] = {}
        self.numbers: list[float] = []
        self.known: dict[int, float] = {}  # the values that depend on no variable

    def step(self, name: str, *operands: int) -> int:
        place = self.places.setdefault((name, *operands), len(self.places))
        if name != "input" and all(operand in self.known for operand in operands):
            self.known[place] = float(operate(name, *(self.known[at] for at in operands)))
        return place

    def number(self, value: float) -> int:
        self.numbers.append(value)
        place = self.step("input", _NUMBERS, len(self.numbers) - 1)
        self.known[place] = value
        return place

    def variable(self, name: str) -> int:
        if name == "t":
            return self.step("input", _TIME, 0)
        if name != "r":
            return self.step("input", _POSITION, self.axes.index(name))
        if len(self.axes) == 1:
            return self.step("fabs", self.variable("x"))
        total, *squares = (self.step("multiply", x, x) for x in map(self.variable, self.axes))
        for square in squares:
            total = self.step("add", total, square)
        return self.step("sqrt", total)

    def operation(self, name: str, *operands: int) -> int:
        """Add an operation as `step` does, but turn a small whole power into multiplications."""
        power = self.known.get(operands[-1], 0.0)
        if name != "power" or not power.is_integer() or not 0 < abs(power) <= _MULTIPLIED_UP_TO:
            return self.step(name, *operands)
        result = base = operands[0]
        for bit in f"{int(abs(power)):b}"[1:]:
            result = self.step("multiply", result, result)
            result = self.step("multiply", result, base) if bit == "1" else result
        return result if power > 0 else self.step("divide", self.number(1.0), result)


class _Reader:
    """Checks one formula and hands its operations to a _Writer."""

    def __init__(self, text: str, writer: _Writer) -> None:
        self._text, self._writer = re.sub(r"\s", " ", text).strip(), writer
        self._source = self._text.replace("^", "**")  # Python's ^ binds more weakly than +

    def read(self) -> int:
        if not 0 < len(self._text) <= LONGEST:
            raise BadKeyError(
                "formula", f"has {len(self._text):,} characters; it must have 1 to {LONGEST:,}"
            )
        if odd := re.search(r"[^A-Za-z0-9_.,+\-*/()<>=! ]", self._source):
            self._fail(odd.start(), f"{odd[0]!r} is not allowed; {_ALLOWED}")
        for pattern, cure in _COMMON_MISTAKES.items():
            if slip := re.search(pattern, self._source):
                self._fail(slip.start(), cure)
        self._check_brackets()
        try:
            with warnings.catch_warnings(action="error"):
                tree = ast.parse(self._source, mode="eval")
        except SyntaxError as error:
            # An offset of 0 means that the text ended too early.
            place = error.offset - 1 if error.offset else len(self._source)
            self._fail(place, "cannot be read here; write each product with *, as in 2*x")
        except (RecursionError, MemoryError):
            self._too_deep(0)
        return self._value(tree.body, 0)

    def _check_brackets(self) -> None:
        opened: list[int] = []
        for bracket in re.finditer(r"[()]", self._source):
            if bracket[0] == ")" and not opened:
                self._fail(bracket.start(), "this bracket was never opened")
            opened = [*opened, bracket.start()] if bracket[0] == "(" else opened[:-1]
            if len(opened) > DEEPEST:
                self._too_deep(bracket.start())
        if opened:
            self._fail(opened[-1], "this bracket is never closed")

    def _value(self, node: ast.expr, depth: int) -> int:
        if depth > DEEPEST:
            self._too_deep(node.col_offset)
        place = self._translated(node, depth + 1)
        if not math.isfinite(self._writer.known.get(place, 0.0)):
            self._fail(node.col_offset, "this part is not a finite number")
        return place

    def _translated(self, node: ast.expr, depth: int) -> int:
        writer, written = self._writer, self._source[node.col_offset : node.end_col_offset]
        match node:
            case ast.Constant() if re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", written) and (
                written != "..."
            ):
                return writer.number(float(written))
            case ast.Name(name):
                return self._named(name, node.col_offset)
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                value = self._value(operand, depth)
                return writer.step("negative", value) if isinstance(sign, ast.USub) else value
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self._value(left, depth), self._value(right, depth)
                return writer.operation(_OPERATORS[type(operator)], *operands)
            case ast.Compare(left, tests, rest) if all(type(t) in _OPERATORS for t in tests):
                sides = [self._value(side, depth) for side in (left, *rest)]
                result, *others = (
                    writer.step(_OPERATORS[type(test)], *sides[at : at + 2])
                    for at, test in enumerate(tests)
                )
                for other in others:
                    result = writer.step("multiply", result, other)
                return result
            case ast.Call(ast.Name(name), arguments, []):
                operation = self._function(name, len(arguments), node.col_offset)
                return writer.operation(operation, *(self._value(a, depth) for a in arguments))
            case ast.Tuple([first, _, *_]):
                comma = self._source.index(",", first.end_col_offset)
                self._fail(comma, "write decimals with a point, and give each axis its own formula")
            case ast.Call(called, _, []):
                self._fail(called.end_col_offset or 0, "write each product with *, as in 2*(x + 1)")
        self._fail(node.col_offset, f"this is not allowed; {_ALLOWED}")

    def _named(self, name: str, place: int) -> int:
        variables = (*self._writer.axes, "r", "t")
        if name in _CONSTANTS:
            return self._writer.number(_CONSTANTS[name])
        if name in FUNCTIONS:
            self._fail(place, f"a function needs brackets, as in {name}(x)")
        if name not in variables:
            names = ", ".join((*variables, *_CONSTANTS))
            self._fail(place, f"{name[:30]} is unknown; in this domain the names are {names}")
        return self._writer.variable(name)

    def _function(self, name: str, given: int, place: int) -> str:
        if name in (*self._writer.axes, "r", "t", *_CONSTANTS):
            self._fail(place + len(name), f"write each product with *, as in {name}*(x + 1)")
        if name not in FUNCTIONS:
            close = difflib.get_close_matches(name.lower(), FUNCTIONS, n=1)
            cure = f"did you mean {close[0]}?" if close else f"there are {', '.join(FUNCTIONS)}"
            self._fail(place, f"there is no function {name[:30]}; {cure}")
        needed = getattr(OPERATIONS[FUNCTIONS[name]], "nin", 1)
        if given != needed:
            self._fail(place, f"{name} takes {needed} argument{'s' * (needed > 1)}, not {given}")
        return FUNCTIONS[name]

    def _too_deep(self, place: int) -> NoReturn:
        self._fail(place, f"over {DEEPEST} operations or brackets are nested; simplify it")

    def _fail(self, place: int, problem: str) -> NoReturn:
        """Raise an error that points at the problem. `place` counts each ^ as the two characters **."""
        columns = [at for at, sign in enumerate(self._text) for _ in range(1 + (sign == "^"))]
        column = columns[place] if place < len(columns) else len(self._text)
        first = max(column - 35, 0)
        part = "".join(c if c.isprintable() else "?" for c in self._text[first : column + 35])
        pointer = " " * (column - first) + "^"
        raise BadKeyError(
            "formula", f"at character {column + 1}, {problem}\n      {part}\n      {pointer}"
        )
