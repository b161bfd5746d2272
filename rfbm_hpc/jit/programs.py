"""Arithmetic that is known only at run time, such as a user's formula, compiled into a kernel.

A program is part of its kernel's type, so it costs what the same arithmetic would in the source.
No text is ever executed: each step of a program is one of OPERATIONS.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_UFUNCS = """add subtract multiply divide power negative less less_equal greater greater_equal equal
not_equal sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan arctan2 sinh cosh
tanh arcsinh arccosh arctanh fabs sign floor ceil minimum maximum remainder hypot"""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    "erf": math.erf,
    "erfc": math.erfc,
}


@dataclass(frozen=True)
class Program:
    """A list of operations, each of which makes one value from earlier values.

    A step is the name of an operation followed by the numbers of the steps that are its operands.
    The step ("input", group, index) reads ``inputs[group][index]`` of `evaluate`. `results` holds
    the numbers of the steps whose values are returned.
    """

    steps: tuple[tuple[Any, ...], ...]
    results: tuple[int, ...]


def operate(name: str, *operands: Any) -> np.ndarray:
    """Apply the operation of this name to numbers or arrays, in NumPy and without warnings."""
    function = OPERATIONS[name]
    if not isinstance(function, np.ufunc):
        function = np.vectorize(function, [float])
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands), float)


def evaluate(program: Program, inputs: tuple[tuple[Any, ...], ...]) -> tuple[Any, ...]:
    """Return a program's results. In a kernel the inputs are doubles; in Python they may be arrays."""
    return tuple(_follow(program, lambda group, index: inputs[group][index], operate))


def _follow(program: Program, read: Callable[..., Any], apply: Callable[..., Any]) -> list[Any]:
    values: list[Any] = []
    for name, *places in program.steps:
        operands = (values[place] for place in places)
        values.append(read(*places) if name == "input" else apply(name, *operands))
    return [values[place] for place in program.results]


@functools.cache
def _program_type() -> Any:
    from numba.core import types

    class ProgramType(types.Dummy):
        def __init__(self, program: Program) -> None:
            self.program = program
            super().__init__(f"Program{hashlib.sha256(repr(program).encode()).hexdigest()[:32]}")

        def __reduce__(self) -> Any:  # the cache pickles a kernel's types
            return _type_of, (self.program,)

    return ProgramType


def _type_of(program: Program) -> Any:
    return _program_type()(program)


def register_programs(options: dict[str, Any], extending: Any) -> None:
    """Teach Numba the type of a Program, and to compile `evaluate` into that program's instructions."""
    from numba.core import types

    kind, double = _program_type(), types.float64
    extending.typeof_impl.register(Program)(lambda program, _: _type_of(program))
    extending.register_model(kind)(extending.models.OpaqueModel)
    extending.unbox(kind)(lambda _kind, _, c: extending.NativeValue(c.context.get_dummy_value()))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def apply(name: str, *operands: Any) -> Any:
            function = context.typing_context.resolve_value_type(OPERATIONS[name])
            call = function.get_call_type(context.typing_context, (double,) * len(operands), {})
            value = context.get_function(function, call)(builder, operands)
            return context.cast(builder, value, call.return_type, double)

        def read(group: int, index: int) -> Any:
            return builder.extract_value(arguments[1], [group, index])

        results = _follow(signature.args[0].program, read, apply)
        return context.make_tuple(builder, signature.return_type, results)

    @extending.intrinsic
    def emitted(_: Any, program: Any, inputs: Any) -> Any:
        return types.UniTuple(double, len(program.program.results))(program, inputs), emit

    extending.overload(evaluate, jit_options=options, strict=False)(
        lambda program, inputs: lambda program, inputs: emitted(program, inputs)
    )
