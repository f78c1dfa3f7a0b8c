"""The kinds of uncertain value that a formula can name."""

from collections.abc import Callable
from typing import TypeVar

from fuzzyfde.errors import ModelError
from fuzzyfde.model.expression import Expr
from uq import Fuzzy, Interval, LogNormal, Normal, Triangular, Uncertain, Uniform
from uq.fitting.values import Unknown

T = TypeVar("T")

UNCERTAIN_KINDS: dict[str, tuple[Callable[..., Uncertain], tuple[int, ...], str]] = {
    "fuzzy": (Fuzzy, (3, 4), "fuzzy(a, m, b) or fuzzy(a, m1, m2, b)"),
    "interval": (Interval, (2,), "interval(a, b)"),
    "uniform": (Uniform, (2,), "uniform(a, b)"),
    "triangular": (Triangular, (3,), "triangular(a, m, b)"),
    "normal": (Normal, (2,), "normal(mean, sd)"),
    "lognormal": (LogNormal, (2,), "lognormal(mu, sigma)"),
    "fit": (Unknown.between, (2, 3), "fit(a, b) or fit(a, start, b)"),
}
DISTRIBUTIONS = "The distributions are uniform, triangular, normal and lognormal."


def uncertain_of(kind: str, args: list[Expr]) -> Uncertain:
    build, counts, form = UNCERTAIN_KINDS[kind]
    if len(args) not in counts:
        raise ModelError(f"{kind} has {len(args)} numbers; write {form}, with decimal points, not commas")
    if any(arg.op != "number" for arg in args):
        raise ModelError(f"{kind} takes plain numbers; to scale by a parameter, write k * {kind}(...)")
    return checked(build, *(arg.value for arg in args))


def checked(build: Callable[..., T], *numbers: float) -> T:
    try:
        return build(*numbers)
    except ValueError as error:
        raise ModelError(str(error)) from None
