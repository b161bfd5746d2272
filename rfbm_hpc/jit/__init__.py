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
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from rfbm_hpc.jit.cache import enable_caching
from rfbm_hpc.jit.lanes import Emitter, Memory, Scalar
from rfbm_hpc.jit.programs import register_programs

Function = TypeVar("Function", bound=Callable[..., Any])
Point = tuple[float, ...]

# Kernels allocate nothing: with reference counting on, a shape that holds an array is 20 times
# slower. No fastmath: it makes results depend on the processor and on where windows are cut.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_INLINE = {**_OPTIONS, "forceinline": True}

_unregistered: list[Callable[[Any], object]] = []


def jitted(function: Function) -> Function:
    """Let kernels call this function."""
    _unregistered.append(lambda extending: extending.register_jitable(**_OPTIONS)(function))
    return function


def inlined(function: Function) -> Function:
    """Let kernels call this function, and always inline it."""
    _unregistered.append(lambda extending: extending.register_jitable(**_INLINE)(function))
    return function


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

        extending.overload_method(BaseNamedTuple, method.__name__, jit_options=_INLINE)(choose)

    _unregistered.append(register)
    return method


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """Let kernels call this function, which is written with the vectors of `jit.lanes`.

    The function runs once, at compile time, to emit machine code; Python cannot call it. It
    receives each array as a `Memory` and each whole number as a `Scalar`.
    """

    def register(extending: Any) -> None:
        from numba.core import cgutils, types

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter, kinds = Emitter(builder), signature.args[0]
            function(
                *(
                    Memory(
                        emitter,
                        context.make_array(kind)(context, builder, value).data,
                        str(kind.dtype),
                    )
                    if isinstance(kind, types.Array)
                    else Scalar(emitter, context.cast(builder, value, kind, types.int64))
                    for kind, value in zip(
                        kinds, cgutils.unpack_tuple(builder, values[0]), strict=True
                    )
                )
            )
            return context.get_dummy_value()

        body = extending.intrinsic(lambda _, arguments: (types.none(arguments), emit))
        extending.overload(function, jit_options=_INLINE, strict=False)(
            lambda *arguments: lambda *arguments: body(arguments)
        )

    _unregistered.append(register)
    return function


def kernel(function: Function) -> Function:
    """Compile this function on its first call, and keep the machine code on disk."""
    dispatcher = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        if dispatcher is None:
            dispatcher = _dispatcher(function)
        return dispatcher(*arguments)

    return cast(Function, call)


def bound(function: Callable[..., Any], *fixed: Any, later: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile a kernel now, and return it with its first arguments fixed.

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

    dispatcher = _dispatcher(function.__wrapped__)  # type: ignore[attr-defined]
    types = tuple(map(numba.typeof, (*fixed, *later)))
    return functools.partial(dispatcher.compile(types), *fixed)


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


def _register_primitives(extending: Any) -> None:
    from llvmlite import ir
    from numba import float32, none
    from numba.core import cgutils
    from numba.cpython.unsafe import numbers
    from numba.cpython.unsafe.tuple import tuple_setitem

    @extending.intrinsic
    def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
        signature = float32(float32, float32, float32)
        return signature, lambda _context, builder, _signature, values: builder.fma(*values)

    @extending.intrinsic
    def fetched(context: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[0]).data
            address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
            builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])  # write, keep, data
            return context.get_dummy_value()

        return none(array, index), emit

    overload = functools.partial(extending.overload, jit_options=_INLINE, strict=False)
    overload(put)(
        lambda point, axis, value: lambda point, axis, value: tuple_setitem(point, axis, value)
    )
    overload(trailing_zeros)(lambda number: lambda number: numbers.trailing_zeros(number))
    overload(prefetch)(lambda array, index: lambda array, index: fetched(array, index))
    overload(fma)(lambda a, b, c: lambda a, b, c: fused(a, b, c))


_unregistered.extend([_register_primitives, functools.partial(register_programs, _INLINE)])


@contextlib.contextmanager
def _collecting_only_new_objects() -> Iterator[None]:
    """Hide existing objects from the garbage collector, which saves a tenth of a compilation."""
    if gc.get_freeze_count():  # the calling program has its own plans
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    import numba
    import numba.extending

    while _unregistered:
        _unregistered.pop()(numba.extending)
    # Without the GIL, other threads can renew the lease and answer a signal during a long kernel.
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher.compile = _collecting_only_new_objects()(dispatcher.compile)
    enable_caching(dispatcher)
    return dispatcher
