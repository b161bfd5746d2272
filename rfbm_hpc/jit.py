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
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Point = tuple[float, ...]

# Kernels allocate nothing: with reference counting on, a shape that holds an array is 20 times
# slower. No fastmath: it makes results depend on the processor and on where windows are cut.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_INLINE = {**_OPTIONS, "forceinline": True}
_KERNEL_SOURCES = ("jit.py", "noise/*.py", "domains/*.py", "walk/*.py", "measures/**/*.py")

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


def bound(function: Function, *example: Any) -> Function:
    """A kernel for arguments of exactly the example's types, which are no longer checked.

    Working out the types of NamedTuples takes Numba several microseconds on every call.
    """
    import numba

    function(*example)
    dispatcher = _dispatcher(function.__wrapped__)  # type: ignore[attr-defined]
    return cast(Function, dispatcher.get_overload(tuple(map(numba.typeof, example))))


def put(point: Point, axis: int, value: float) -> Point:
    """The point with one coordinate replaced."""
    return (*point[:axis], value, *point[axis + 1 :])


def fma(a: Any, b: Any, c: Any) -> np.float32:
    """a·b + c in single precision, rounded once: the same bits on every processor."""
    return np.float32(float(a) * float(b) + float(c))


def _register_primitives(extending: Any) -> None:
    from numba import float32
    from numba.cpython.unsafe.tuple import tuple_setitem

    @extending.intrinsic
    def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
        signature = float32(float32, float32, float32)
        return signature, lambda _context, builder, _signature, values: builder.fma(*values)

    overload = functools.partial(extending.overload, jit_options=_INLINE, strict=False)
    overload(put)(
        lambda point, axis, value: lambda point, axis, value: tuple_setitem(point, axis, value)
    )
    overload(fma)(lambda a, b, c: lambda a, b, c: fused(a, b, c))


_unregistered.append(_register_primitives)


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
    if folder is not None:
        cache = dispatcher._cache
        cache._cache_file = _KeyedFiles(cache._cache_file, numba.__version__)
    return dispatcher


class _KeyedFiles:
    """Names each cached kernel after its types and processor.

    Numba numbers them through an index. Two jobs that compile for different shapes at once can take
    the same number, and one shape then gets the other's machine code.
    """

    def __init__(self, numbered: Any, version: str) -> None:
        self._files, self._version = numbered, version

    def _name(self, key: Any) -> str:
        described = f"{self._files._index_name} {self._version} {key!r}"
        return hashlib.sha256(described.encode()).hexdigest()[:32] + ".nbc"

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # on a full disk the code is still compiled
            self._files._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._files._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):  # not there, or cut short by a crash
            return None


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for machine code, in a folder named after the kernels' sources.

    Numba's own check misses an edit to a callee in another file, and would run the old code.
    """
    package, digest = Path(__file__).parent, hashlib.sha256()
    for pattern in _KERNEL_SOURCES:
        for source in sorted(package.glob(pattern)):
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), user_cache, tempfile.gettempdir()):
        if not base or base.startswith("~"):
            continue
        own = Path(base, f"rfbm_hpc-{os.getuid()}")
        folder = own / digest.hexdigest()[:16]
        try:
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
            if own.lstat().st_uid == os.getuid():  # machine code from another user is not to be run
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None
