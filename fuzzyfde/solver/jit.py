"""Compiles kernels with numba, and keeps the result on disk."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import event
from numba.extending import intrinsic, register_jitable

import fuzzyfde
from fuzzyfde.model import machine_code

# NaN and infinity must survive, so that failures are seen. Without the runtime, no array is reference-counted.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_LOCK = threading.RLock()


def compiled(function: Callable[..., Any]) -> Any:
    """A part of a kernel, for other compiled code to call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def merged(function: Callable[..., Any]) -> Any:
    """A large part with one caller. Every level of calls optimises all below it again, so this saves compile time."""
    with _own_config():
        return numba.njit(inline="always", **_OPTIONS)(function)


def summing(function: Callable[..., Any]) -> Any:
    """A part whose sums may be reordered, so that they run as vector instructions."""
    return register_jitable(**_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


class _Notice(event.Listener):
    """Hears only of a real compilation, not of a load from the cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.has_started = False

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func is self._function:
            self.has_started = True
            name = self._function.__name__.replace("_", " ")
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
            types = tuple(map(numba.typeof, arguments))
            with _own_config():
                self._ready = self._ready or self._load(types)
        return self._ready(*arguments)

    def _load(self, types: tuple[Any, ...]) -> Any:
        folder, notice = _cache_folder(), _Notice(self._function)
        with _own_config(CACHE_DIR=str(folder)):
            dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(self._function)
        with event.install_listener("numba:compile", notice):
            try:
                dispatcher.compile(types)
            except Exception:
                if notice.has_started:
                    raise
                # It failed while it read the cache, and a damaged file can raise nearly anything.
                for path in folder.glob(f"*/*.{self._function.__name__}-*.nb?"):
                    path.unlink(missing_ok=True)
                dispatcher.compile(types)
        # The entry point skips the dispatcher's look at the argument types, which never change.
        return dispatcher.overloads[types].entry_point


@contextmanager
def _own_config(**settings: Any) -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own code. Our kernels call machine code, so they cannot run as Python."""
    with _LOCK:
        settings["DISABLE_JIT"] = False
        users = {name: getattr(numba.config, name) for name in settings}
        vars(numba.config).update(settings)
        try:
            yield
        finally:
            vars(numba.config).update(users)


@cache
def _cache_folder() -> Path:
    """Named by the release and all the solver's sources, because numba watches only the file of the entry function."""
    versions = (fuzzyfde.__version__, numba.__version__, llvmlite.__version__, np.__version__, sys.version)
    digest = hashlib.sha256(" ".join(versions).encode())
    digest.update(str(numba.core.registry.cpu_target.target_context.codegen().magic_tuple()).encode())
    for path in [*sorted(Path(__file__).parent.rglob("*.py")), Path(machine_code.__file__)]:
        digest.update(path.read_bytes())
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
        builder.call(builder.inttoptr(args[0], machine_code.SIGNATURE.as_pointer()), [args[1], *pointers])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.float64, x, p, out), emit
