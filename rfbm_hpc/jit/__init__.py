"""The decorators that compile kernels. This package alone imports Numba and uses its private parts.

Numba is imported when the first kernel is called, so ranks without particles and commands that
only read results never pay for it. Apart from `kernel` and `traced`, the decorators leave a
function as plain Python for callers in Python.

Numba cannot cache a kernel that closes over other compiled functions. So shapes, forces and bins
are NamedTuples with methods, and one kernel is specialised on their types. Their class names must
be unique, because Numba tells NamedTuples apart by their name and fields alone.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from rfbm_hpc.jit.cache import enable_caching, is_cached
from rfbm_hpc.jit.compilers import Compilers
from rfbm_hpc.jit.lanes import Emitter, Memory, Scalar
from rfbm_hpc.jit.linking import NOT_ALWAYS_INLINED, optimising_once
from rfbm_hpc.jit.programs import register_programs

Function = TypeVar("Function", bound=Callable[..., Any])
Point = tuple[float, ...]
# Kernels index with this type. A signed index is tested for being negative, which slows a loop.
U64 = np.uint64

# Kernels allocate nothing: with reference counting on, a shape that holds an array is 20 times
# slower. No fastmath: it makes results depend on the processor and on where windows are cut.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_unregistered: list[Callable[[Any], object]] = []
_compilers: Compilers | None = None  # They exist within a block of `side_by_side`.


def inlined(function: Function) -> Function:
    """Let kernels call this function, and always inline it."""
    _unregistered.append(lambda extending: extending.register_jitable(**_OPTIONS)(function))
    return function


def jitted(function: Function) -> Function:
    """Let kernels call this function, and leave it to the compiler whether to inline it.

    This suits a long function. Copied into each of its callers, it can take minutes to compile.
    """
    NOT_ALWAYS_INLINED.add(function.__qualname__)
    return inlined(function)


def compiled(method: Function) -> Function:
    """Let kernels call this method of a Protocol on any NamedTuple that implements it.

    A tuple that lacks the method gets the Protocol's own body. Numba requires the two signatures
    to be identical, annotations included, so both annotate every argument but `self`.
    """

    @functools.wraps(method)
    def choose(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, method.__name__, method)

    def register(extending: Any) -> None:
        from numba.core.types import BaseNamedTuple

        extending.overload_method(BaseNamedTuple, method.__name__, jit_options=_OPTIONS)(choose)

    _unregistered.append(register)
    return method


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """Let kernels call this function, which is written with the vectors of `jit.lanes`.

    The function runs once, at compile time, to emit machine code; Python cannot call it. It
    receives each array as a `Memory` and each whole number as a `Scalar`.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from numba.core import types

        emitter = Emitter(builder)
        function(
            *(
                Memory(
                    emitter, context.make_array(kind)(context, builder, value).data, str(kind.dtype)
                )
                if isinstance(kind, types.Array)
                else Scalar(emitter, context.cast(builder, value, kind, types.int64))
                for kind, value in zip(signature.args, values, strict=True)
            )
        )
        return context.get_dummy_value()

    _unregistered.append(lambda _: _primitive(function, None, emit))
    return function


def kernel(function: Function) -> Function:
    """Compile this function on its first call, and keep the machine code on disk."""
    NOT_ALWAYS_INLINED.add(function.__qualname__)
    dispatcher = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        if dispatcher is None:
            dispatcher = _dispatcher(function)
        return dispatcher(*arguments)

    return cast(Function, call)


def bound(function: Callable[..., Any], *fixed: Any, later: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile a kernel, and return it with its first arguments fixed.

    Parameters
    ----------
    function : callable
        A function that is decorated with `kernel`.
    *fixed
        Its first arguments.
    later : tuple
        Examples of the remaining arguments. Calls must pass exactly these types. They are not
        checked, because working out types takes Numba several microseconds on every call.
    """
    import numba

    types = tuple(map(numba.typeof, (*fixed, *later)))
    compilers, job = _compilers, (function, types)
    if compilers is None or is_cached(_dispatcher(inspect.unwrap(function)), types):
        return functools.partial(compile_kernel(*job), *fixed)

    def call_before_its_turn(*rest: Any) -> Any:
        compilers.withdraw(job)
        return compile_kernel(*job)(*fixed, *rest)

    compilers.add(job)
    return call_before_its_turn


def compile_kernel(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    """Return a kernel's machine code for these Numba types, from the cache if it is there."""
    return _dispatcher(inspect.unwrap(function)).compile(types)


@contextlib.contextmanager
def side_by_side(compilers: Compilers) -> Iterator[None]:
    """Let other processes help to compile the kernels that are `bound` within this block.

    All those kernels are compiled when the block ends. One that is called earlier is compiled at once.
    """
    global _compilers
    _compilers = compilers
    try:
        yield
        while job := compilers.next_for_this_process():
            compile_kernel(*job)
        for job in compilers.jobs:  # This loads those that other processes have compiled.
            compile_kernel(*job)
    finally:
        _compilers = None
        compilers.close()


def put(point: Point, axis: int, value: float) -> Point:
    """Return the point with one coordinate replaced."""
    return (*point[:axis], value, *point[axis + 1 :])


def fma(a: Any, b: Any, c: Any) -> np.float32:
    """Return a·b + c in single precision, rounded once, so that all processors give the same bits."""
    return np.float32(float(a) * float(b) + float(c))


def trailing_zeros(number: int) -> int:
    """Return the number of zero bits at the low end of a whole number, or 64 for 0."""
    return (number & -number).bit_length() - 1 if number else 64


def prefetch(array: np.ndarray, index: int) -> None:
    """Have the processor begin to fetch array[index], which is soon to be written."""


def _primitive(function: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
    """Have each call of a function in a kernel replaced by the LLVM instructions that `emit` writes.

    `result` gives the type of the value from those of the arguments, or is None if there is no value.
    """
    from numba import extending
    from numba.core import types
    from numba.core.typing import templates

    @templates.infer_global(function)
    class Template(templates.AbstractTemplate):
        def generic(self, arguments: Any, _keywords: Any) -> Any:
            arguments = tuple(map(types.unliteral, arguments))
            return (result(*arguments) if result else types.none)(*arguments)

    extending.lower_builtin(function, types.VarArg(types.Any))(emit)


def _register_primitives(_extending: Any) -> None:
    from llvmlite import ir
    from numba.core import cgutils, types

    def emit_put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (point, axis, value), kinds = values, signature.args
        stored = cgutils.alloca_once_value(builder, point)
        place = builder.gep(stored, [axis.type(0), axis], inbounds=True)
        builder.store(context.cast(builder, value, kinds[2], kinds[0].dtype), place)
        return builder.load(stored)

    def emit_fma(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = zip(values, signature.args, strict=True)
        return builder.fma(*(context.cast(builder, *term, types.float32) for term in terms))

    def emit_zeros(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    def emit_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])  # write, keep, data
        return context.get_dummy_value()

    _primitive(put, lambda point, *_: point, emit_put)
    _primitive(fma, lambda *_: types.float32, emit_fma)
    _primitive(trailing_zeros, lambda number: number, emit_zeros)
    _primitive(prefetch, None, emit_prefetch)


_unregistered.extend([_register_primitives, functools.partial(register_programs, _OPTIONS)])


def get_ready() -> None:
    """Import and set up Numba now, rather than when the first kernel is compiled."""
    with optimising_once():
        _register_all()


def _register_all() -> None:
    """Tell Numba of the functions that have been decorated so far."""
    import numba.extending

    while _unregistered:
        _unregistered.pop()(numba.extending)


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    import numba

    _register_all()
    # Without the GIL, other threads can renew the lease and answer a signal during a long kernel.
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    compile_for = dispatcher._compiler.compile  # which runs if the cache lacks the kernel

    def compile_once(*signature: Any) -> Any:
        _register_all()  # The types may come from a module that was imported meanwhile.
        with optimising_once():
            return compile_for(*signature)

    dispatcher._compiler.compile = compile_once
    enable_caching(dispatcher)
    return dispatcher
