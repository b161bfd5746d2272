"""The cache of compiled kernels on disk: its folder, its file names, and who may write there."""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

# The packages whose sources do not go into the folder's name. A new package is thus included.
_WITHOUT_KERNELS = {"analysis", "api.py", "cli", "cluster", "deck", "engine", "readers", "store"}

_read_only = False
_folder_of_rank_0: Path | None = None


@functools.cache
def cache_folder() -> Path | None:
    """Create and return the folder for machine code, or return None if nowhere can be written.

    The folder is named by a hash of the kernels' sources. Numba's own check would miss an edit to
    a function that a kernel calls from another file, and would run the old code.
    """
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        if source.relative_to(package).parts[0] not in _WITHOUT_KERNELS:
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), user_cache, tempfile.gettempdir()):
        if not base or base.startswith("~"):
            continue
        folder = Path(base, f"rfbm_hpc-{os.getuid()}", digest.hexdigest()[:16])
        with contextlib.suppress(OSError):
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _belongs_to_user(folder.parent):
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def read_only_from(folder: Path | None) -> None:
    """Make this process load kernels from rank 0's folder, and write nothing there.

    Thousands of ranks that each create files in one folder would stall a shared file system.
    """
    global _read_only, _folder_of_rank_0
    _read_only = True
    _folder_of_rank_0 = folder if folder and _belongs_to_user(folder.parent) else None


def _belongs_to_user(folder: Path) -> bool:
    """Machine code must not be loaded from a folder that another user has made."""
    try:
        return folder.lstat().st_uid == os.getuid()
    except OSError:
        return False


def _folder() -> Path | None:
    return _folder_of_rank_0 if _read_only else cache_folder()


def enable_caching(dispatcher: Any) -> None:
    """Make a Numba dispatcher keep its machine code in this cache."""
    import numba
    from numba.core import caching

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    if _folder() is not None:
        dispatcher._cache = cache = Cache(dispatcher.py_func)
        cache._cache_file = KeyedFiles(cache._cache_file, numba.__version__)


def is_cached(dispatcher: Any, types: tuple[Any, ...]) -> bool:
    """Return whether a kernel needs no compiling for these types, or has no cache to get it from."""
    cache = dispatcher._cache
    if types in dispatcher.overloads or _folder() is None:
        return True
    return cache._cache_file.has(cache._index_key(types, dispatcher.targetctx.codegen()))


class _Locator:
    """Tells Numba where the cache is. Numba's own locators create files to test the folder."""

    def __init__(self, function: Callable[..., Any], source_file: str) -> None:
        self._line, self._py_file = function.__code__.co_firstlineno, source_file

    @classmethod
    def from_function(cls, function: Callable[..., Any], source_file: str) -> Self:
        return cls(function, source_file)

    def get_cache_path(self) -> str:
        return str(_folder())

    def ensure_cache_path(self) -> None:
        """`cache_folder` has made the folder."""

    def get_source_stamp(self) -> None:
        """The folder's name already depends on the sources."""

    def get_disambiguator(self) -> str:
        return str(self._line)


class KeyedFiles:
    """Names the file of each cached kernel by a hash of its argument types and the processor.

    Numba numbers the files through a shared index instead. Two jobs that compile for different
    shapes at once could take the same number, and one shape would get the other's machine code.
    """

    def __init__(self, numbered: Any, version: str) -> None:
        self._files, self._version = numbered, version

    def _name(self, key: Any) -> str:
        described = f"{self._files._index_name} {self._version} {key!r}"
        return hashlib.sha256(described.encode()).hexdigest()[:32] + ".nbc"

    def has(self, key: Any) -> bool:
        return Path(self._files._data_path(self._name(key))).exists()

    def save(self, key: Any, data: Any) -> None:
        if not _read_only:
            with contextlib.suppress(OSError):  # on a full disk the run goes on without a cache
                self._files._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._files._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):  # not there, or cut short by a crash
            return None
