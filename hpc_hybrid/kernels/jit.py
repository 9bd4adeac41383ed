"""Compiling with Numba, and the cache of compiled code on disk."""

import functools
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    no_wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, error_model="numpy", **no_wrappers)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, on its first call, and cache it.

    Always call it with the same argument types: Numba's cache is safe for many processes at
    once only while a function has a single signature.
    """
    with _cached(function) as cache:
        return numba.njit(function, cache=cache, nogil=True, error_model="numpy")


def c_function(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile and cache a function that other kernels call through its `address`."""
    with _cached(function) as cache:
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)


@functools.cache
def cache_root() -> Path | None:
    """The first writable place for compiled code, or None if there is none."""
    chosen = os.environ.get("HPC_HYBRID_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in [*([Path(chosen)] if chosen else []), Path(home) / "hpc-hybrid"]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def vector_bits() -> int:
    """The width of the widest vector registers that compiled code uses on this processor."""
    features = llvmlite.binding.get_host_cpu_features()
    return 512 if features.get("avx512f") else 256 if features.get("avx") else 128


# Without AVX-512 the registers hold eight of our vectors and not 32, so kernels use smaller tiles.
# Each sum keeps its order, and so its bits.
FEW_REGISTERS = vector_bits() < 512


@functools.cache
def _fingerprint(folder: Path) -> str:
    # Numba notices edits to a kernel's own file only, not to the helpers that it inlines. And
    # nodes with different processors must not share an index file.
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def _cached(function: Callable[..., Any]) -> Iterator[bool]:
    root = cache_root()
    config: Any = numba.config
    previous = config.CACHE_DIR
    if root is not None:
        config.CACHE_DIR = str(root / _fingerprint(Path(inspect.getfile(function)).parent))
    try:
        yield root is not None
    finally:
        config.CACHE_DIR = previous
