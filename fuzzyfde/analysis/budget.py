"""Runs algebra on a budget, so that a hard problem falls back to numbers and never hangs."""

import contextvars
import inspect
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_CALLS = 4_000_000  # about a second; counting calls gives the same verdict on any machine
_SECONDS = 10.0  # in case single calls are slow
_CHECK_EVERY = 256
_ALGEBRA_PACKAGES = ("sympy", "mpmath")


class TooHard(BaseException):
    """Not an Exception, which sympy would catch on its way out."""


def within_budget(work: Callable[[], T]) -> T | None:
    """The result, or None if the algebra is too long or cannot be done."""
    budget = _Budget()
    # Calls are counted by the profile hook. Each thread has its own, so a user's profiler keeps running.
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(contextvars.copy_context().run, budget.spend, work).result()
        finally:
            budget.end()


class _Budget:
    def __init__(self) -> None:
        self._deadline = time.monotonic() + _SECONDS

    def end(self) -> None:
        """Stop the work, as after Ctrl-C."""
        self._deadline = 0.0

    def spend(self, work: Callable[[], T]) -> T | None:
        calls = 0

        def watch(frame: FrameType, _event: str, _argument: Any) -> None:
            nonlocal calls
            calls += 1
            if calls % _CHECK_EVERY == 0 and (calls > _CALLS or time.monotonic() > self._deadline) and _can_stop(frame):
                raise TooHard

        try:
            try:
                sys.setprofile(watch)
                return work()
            finally:
                sys.setprofile(None)
        except (TooHard, RecursionError):
            return None
        except Exception as error:
            if _comes_from_algebra(error):
                return None
            raise


def _can_stop(frame: FrameType) -> bool:
    """An import must not be left half done, and a finaliser or a closing generator swallows exceptions."""
    for caller, _ in traceback.walk_stack(frame):
        if caller.f_code is _Budget.spend.__code__:
            return not frame.f_code.co_flags & inspect.CO_GENERATOR
        if "importlib" in caller.f_code.co_filename or caller.f_code.co_name in ("__del__", "remove"):
            return False
    return False


def _comes_from_algebra(error: Exception) -> bool:
    """sympy gives up with many kinds of error. One that our own code raises is a fault, and must be seen."""
    packages = [
        frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    last_own = max(index for index, package in enumerate(packages) if package in ("fuzzyfde", "uq"))
    return any(package in _ALGEBRA_PACKAGES for package in packages[last_own:])
