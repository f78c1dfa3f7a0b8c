"""Compiles kernels with numba, and keeps the result on disk."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import event
from numba.extending import intrinsic, register_jitable

from fuzzyfde.model.machine_code import SIGNATURE

# NaN and infinity must survive, so that failures are seen. Without the runtime, no array is reference-counted.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_LOCK = threading.Lock()


def compiled(function: Callable[..., Any]) -> Any:
    """A part of a kernel, for other compiled code to call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def merged(function: Callable[..., Any]) -> Any:
    """A large part with one caller. Every level of calls optimises all below it again, so this saves compile time."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def summing(function: Callable[..., Any]) -> Any:
    """A part whose sums may be reordered, so that they run as vector instructions."""
    return register_jitable(**_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


class _Notice(event.Listener):
    """Hears only of a real compilation, not of a load from the cache."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            name = self._dispatcher.py_func.__name__.replace("_", " ")
            print(f"Compiling the {name} for this machine. This is done once.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


class Entry:
    """A kernel that Python calls. It releases the interpreter lock, and is compiled once a machine."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._ready: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._ready is None:
            with _LOCK:
                self._ready = self._ready or self._load(tuple(map(numba.typeof, arguments)))
        return self._ready(*arguments)

    def _load(self, types: tuple[Any, ...]) -> Any:
        folder = _cache_folder()
        pattern = f"*/*.{self._function.__name__}-*.nb?"
        try:
            return self._compile(types, folder)
        except Exception:
            # A damaged cache file can raise nearly anything. A true fault raises again.
            for path in folder.glob(pattern):
                path.unlink(missing_ok=True)
            return self._compile(types, folder)

    def _compile(self, types: tuple[Any, ...], folder: Path) -> Any:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(self._function)
        finally:
            numba.config.CACHE_DIR = users_folder
        with event.install_listener("numba:compile", _Notice(dispatcher)):
            dispatcher.compile(types)
        # The entry point skips the dispatcher's look at the argument types, which never change.
        return dispatcher.overloads[types].entry_point


@cache
def _cache_folder() -> Path:
    """Named by all the sources, because numba itself watches only the file of the entry function."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {sys.version}".encode())
    digest.update(str(numba.core.registry.cpu_target.target_context.codegen().magic_tuple()).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source or b"@Entry" in source or path.parent.name == "kernel":
            digest.update(source)
    chosen = os.environ.get("FUZZYFDE_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    folder = Path(chosen or platformdirs.user_cache_dir("fuzzyfde")) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        print(f"Cannot write to {folder}; set FUZZYFDE_CACHE_DIR to keep compiled code.", file=sys.stderr)
        scratch = tempfile.mkdtemp(prefix="fuzzyfde-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        return Path(scratch)
    return folder


@intrinsic
def evaluate(_: Any, address: Any, t: Any, x: Any, p: Any, out: Any) -> Any:
    """Call the model's machine code at `address`: out = f(t, x, p)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(signature.args[2:], args[2:], strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), [args[1], *pointers])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.float64, x, p, out), emit
