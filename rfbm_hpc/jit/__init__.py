"""The Numba glue, and the only use of its private features.

Numba is imported when the first kernel is called, so ranks without particles and commands that
only read results never pay for it. Until then, and from Python always, the decorated functions
are plain Python.

Numba cannot cache a kernel that closes over other compiled functions. So shapes, forces and bins
are NamedTuples with methods, and one kernel is specialised on their types. Their class names must
be unique: Numba tells NamedTuples apart by name and fields alone.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from rfbm_hpc.jit.cache import KeyedFiles, cache_folder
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
    """Let kernels call this method of a Protocol on any NamedTuple.

    A tuple without the method gets the Protocol's own body. Signatures must match to the letter,
    annotations too, so tuples annotate everything but `self`, and so does the Protocol.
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
    """Let kernels call this function of vectors: see `lanes`. It cannot be called from Python.

    It runs once, at compile time. Arrays reach it as Memory, and whole numbers as Scalar.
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
    """A kernel with its first arguments fixed. The rest must have exactly the types of `later`.

    They are not checked: working out types takes Numba up to several microseconds on every call.
    """
    import numba

    dispatcher = _dispatcher(function.__wrapped__)  # type: ignore[attr-defined]
    types = tuple(map(numba.typeof, (*fixed, *later)))
    return functools.partial(dispatcher.compile(types), *fixed)


def put(point: Point, axis: int, value: float) -> Point:
    """The point with one coordinate replaced."""
    return (*point[:axis], value, *point[axis + 1 :])


def fma(a: Any, b: Any, c: Any) -> np.float32:
    """a·b + c in single precision, rounded once: the same bits on every processor."""
    return np.float32(float(a) * float(b) + float(c))


def trailing_zeros(number: int) -> int:
    """64 for 0."""
    return (number & -number).bit_length() - 1 if number else 64


def _register_primitives(extending: Any) -> None:
    from numba import float32
    from numba.cpython.unsafe import numbers
    from numba.cpython.unsafe.tuple import tuple_setitem

    @extending.intrinsic
    def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
        signature = float32(float32, float32, float32)
        return signature, lambda _context, builder, _signature, values: builder.fma(*values)

    overload = functools.partial(extending.overload, jit_options=_INLINE, strict=False)
    overload(put)(
        lambda point, axis, value: lambda point, axis, value: tuple_setitem(point, axis, value)
    )
    overload(trailing_zeros)(lambda number: lambda number: numbers.trailing_zeros(number))
    overload(fma)(lambda a, b, c: lambda a, b, c: fused(a, b, c))


_unregistered.extend([_register_primitives, functools.partial(register_programs, _INLINE)])


@contextlib.contextmanager
def _collecting_only_new_objects() -> Iterator[None]:
    """A tenth of a compilation would go to looking through the program's older objects."""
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
    folder = cache_folder()
    # The setting is read once per function, so the user's own kernels keep their cache.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    dispatcher.compile = _collecting_only_new_objects()(dispatcher.compile)
    if folder is not None:
        cache = dispatcher._cache
        cache._cache_file = KeyedFiles(cache._cache_file, numba.__version__)
    return dispatcher
