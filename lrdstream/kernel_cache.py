"""Compiled kernels on disk. Whatever happens to the files, the worst result is to compile again.

numba's own cache trusts what it reads, raises when it cannot write, and notices changes only in a
kernel's own file. This one has checksums, and is keyed by every file that the kernel's module imports.
"""

import functools
import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_PACKAGE = Path(__file__).parent
# An import inside a function cannot reach compiled code, so only those at the margin count.
_IMPORT = re.compile(rb"^from lrdstream([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = 32
_DAMAGED = "the compiled cache is damaged, so it is compiled again: %s"
_UNWRITABLE = "compiled code cannot be kept (%s), so each start compiles it; see NUMBA_CACHE_DIR"
_said: set[str] = set()


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _KernelCache(function)
    except (RuntimeError, OSError):
        _warn_once(_UNWRITABLE, "no cache folder can be written")
        return NullCache()


def sources_of(path: Path) -> set[Path]:
    """A source file, and all of this package that it imports, however indirectly."""
    found, waiting = set(), [path]
    while waiting:
        if (source := waiting.pop()) not in found:
            found.add(source)
            waiting += _read(source)[1]
    return found


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest and imports. It is read once, as it may be upgraded under a running process."""
    text, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        home = _PACKAGE.joinpath(*module.decode().split("."))
        imported += [home.with_suffix(".py"), home / "__init__.py"]
        imported += [home / f"{name.decode()}.py" for name in re.findall(rb"\w+", names) if home.is_dir()]
    return hashlib.sha256(text).digest(), [each for each in imported if each.is_file()]


@functools.cache
def _fingerprint(path: Path) -> bytes:
    tools = " ".join([sys.version, numba.__version__, llvmlite.__version__, np.__version__]).encode()
    return hashlib.sha256(tools + b"".join(sorted(_read(each)[0] for each in sources_of(path)))).digest()


def _warn_once(message: str, detail: object) -> None:
    if message not in _said:
        _said.add(message)
        logging.getLogger("lrdstream").warning(message, detail)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        fingerprint = _fingerprint(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, f"{self._impl.filename_base}.checked", fingerprint)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(_UNWRITABLE, f"{self.cache_path}: {error.strerror}")


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Each file is a checksum, the fingerprint of the sources, and a pickle."""

    def save(self, key: Any, compiled: Any) -> None:
        super().save(key, (key, compiled))

    def load(self, key: Any) -> Any:
        # Two processes that compile at once can give two signatures the same file.
        saved_key, compiled = super().load(key) or (None, None)
        return compiled if saved_key == key else None

    def _load_index(self) -> Any:
        return self._load_data(self._index_name) or {}

    def _save_index(self, overloads: Any) -> None:
        self._save_data(self._index_name, overloads)

    def _load_data(self, name: str) -> Any:
        path = Path(self._data_path(name))
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            _warn_once(_DAMAGED, f"{path} ({error.strerror})")
            return None
        checksum, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() != checksum:
            _warn_once(_DAMAGED, path)
            return None
        return pickle.loads(body[_DIGEST_BYTES:]) if body.startswith(self._source_stamp) else None

    def _save_data(self, name: str, content: Any) -> None:
        body = self._source_stamp + self._dump(content)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(body).digest() + body)
