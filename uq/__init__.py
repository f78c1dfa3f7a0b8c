"""Uncertain values, and their propagation through any batch function."""

from uq.chaos import polynomial_chaos
from uq.distributions import LogNormal, Normal, Triangular, Uniform
from uq.envelope import envelope
from uq.fuzzy import Fuzzy, Interval, apply
from uq.monte_carlo import quasi_monte_carlo
from uq.uncertain import Uncertain

__all__ = [
    "Fuzzy",
    "Interval",
    "LogNormal",
    "Normal",
    "Triangular",
    "Uncertain",
    "Uniform",
    "apply",
    "envelope",
    "polynomial_chaos",
    "quasi_monte_carlo",
]
