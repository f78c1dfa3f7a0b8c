"""Runs algebra on a budget, so that a hard problem falls back to numbers and never hangs."""

import inspect
import sys
import time
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_CALLS = 4_000_000  # about a second; counting calls gives the same verdict on any machine
_SECONDS = 10.0  # in case single calls are slow
_CHECK_EVERY = 256


class TooHard(BaseException):
    """Not an Exception, which sympy would catch on its way out."""


def within_budget(work: Callable[[], T]) -> T | None:
    """The result, or None if the algebra is too long or cannot be done."""
    from sympy.polys.polyerrors import BasePolynomialError

    calls, deadline = 0, time.monotonic() + _SECONDS

    def watch(frame: FrameType, _event: str, _argument: Any) -> None:
        nonlocal calls
        calls += 1
        if calls % _CHECK_EVERY == 0 and (calls > _CALLS or time.monotonic() > deadline) and can_stop(frame):
            raise TooHard

    def can_stop(frame: FrameType) -> bool:
        """An import must not be left half done, and a finaliser or a closing generator swallows exceptions."""
        for caller, _ in traceback.walk_stack(frame):
            if caller.f_code is within_budget.__code__:
                return not frame.f_code.co_flags & inspect.CO_GENERATOR
            if "importlib" in caller.f_code.co_filename or caller.f_code.co_name in ("__del__", "remove"):
                return False
        return False

    earlier = sys.getprofile()
    try:
        sys.setprofile(watch)
        return work()
    except (TooHard, BasePolynomialError, NotImplementedError, RecursionError, TypeError, ValueError, ArithmeticError):
        return None
    finally:
        sys.setprofile(earlier if callable(earlier) else None)
