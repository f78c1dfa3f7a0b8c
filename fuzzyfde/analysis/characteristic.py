"""Counts the roots of det(diag(m(s)) − A − Σ B_k e^(−sτ_k)) in the right half-plane, by the argument principle.

For every operator m(s) = z / (a z + b) with z = s^γ. Clearing that denominator gives the matrix
N(s) = diag(z) − diag(a z + b) J(s), which has the same roots and no poles. The contour stays in Re s ≥ 0,
clear of the branch cut. Each piece of it is halved until a bound proves that no turn can hide inside.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.steady import Jacobian, Steady
from fuzzyfde.model.form import Values
from uq.arrays import Array

_MOST_WORK = 30_000_000  # points × states²
_ON_AXIS = 1e-9  # a root this near the axis, relatively, is on it
_TILT = 1e-6
_PAST_ZERO = 1e-8  # of the slowest rate: beyond a continuum's roots at zero, and before any other
_NO_RANK = 1e-10  # a singular value, where the largest entries are 1


class Verdict(NamedTuple):
    stability: str  # stable, unstable, marginal or undetermined
    unstable_roots: float | None  # infinite for an unstable neutral equation
    remark: str = ""


class _RootOnContour(Exception):
    pass


class _TooLong(Exception):
    pass


@dataclass(frozen=True)
class Linearisation:
    A: Array
    B: Array  # (delays, n, n)
    delays: Array
    a: Array
    b: Array
    gamma: Array
    flat: int = 0  # the dimension of the continuum, each of which puts a root at zero

    def with_delay(self, index: int, length: float) -> "Linearisation":
        return replace(self, delays=np.where(np.arange(len(self.delays)) == index, length, self.delays))

    def restricted(self, kept: Array) -> "Linearisation":
        block = np.ix_(kept, kept)
        return replace(
            self, A=self.A[block], B=self.B[:, kept][:, :, kept], a=self.a[kept], b=self.b[kept], gamma=self.gamma[kept]
        )

    def J(self, s: Array) -> Array:
        return self.A + np.einsum("sk,kij->sij", np.exp(-np.outer(s, self.delays)), self.B)

    def N(self, s: Array) -> Array:
        z = (s[:, None] ** self.gamma)[:, :, None]
        return z * np.eye(len(self.A)) - (self.a[:, None] * z + self.b[:, None]) * self.J(s)

    @cached_property
    def size(self) -> Array:
        return np.abs(self.A) + np.abs(self.B).sum(axis=0)

    @cached_property
    def root_at_zero(self) -> bool:
        return _is_singular(self.A + self.B.sum(axis=0), self.size)

    @cached_property
    def is_flat_alone(self) -> bool:
        """Whether the continuum accounts for all roots at zero. Those only move a run to a neighbouring member."""
        by_row = 1 / (self.size.max(axis=1, keepdims=True) + ~self.size.any(axis=1, keepdims=True))
        by_column = 1 / ((self.size * by_row).max(axis=0) + ~self.size.any(axis=0))
        left, singular, right = np.linalg.svd((self.A + self.B.sum(axis=0)) * by_row * by_column)
        null = singular < _NO_RANK
        if not 0 < null.sum() <= self.flat:
            return False
        totals, along = (np.where(np.abs(x) < _NO_RANK, 0, x) for x in (left[:, null], right[null].T))
        totals, along = (totals * by_row).T, along * by_column[:, None]
        # The slope of m(s) − J(s) at zero. Below order 1, that of m outgrows the delays'.
        slope = np.diag(1 / self.b)
        if (self.gamma == 1).all():
            slope = slope + np.einsum("k,kij->ij", self.delays, self.B)
        return not _is_singular(totals @ slope @ along, np.abs(totals) @ np.abs(slope) @ np.abs(along))

    def has_root_at(self, s: complex, closeness: float) -> bool:
        """Whether a change of the terms of N(s) by this share would make it singular."""
        z = np.abs(s) ** self.gamma
        size = np.diag(z) + (self.a * z + self.b)[:, None] * self.size
        return _is_singular(self.N(np.array([s]))[0], size, closeness)

    @cached_property
    def _instant(self) -> Array:
        """I − aA, with the zero delays in A: what N(s)/z tends to, apart from the other delays."""
        return np.eye(len(self.A)) - self.a[:, None] * (self.A + self.B[self.delays == 0].sum(axis=0))

    @property
    def has_real_unstable_root(self) -> bool:
        """Whether det N changes sign from s = 0 to s = ∞, so that an odd number of real roots lies between."""
        if self.root_at_zero and not self.flat:
            return False
        s = self.slow_frequency * _PAST_ZERO ** (1 / self.gamma.max()) if self.flat else 0.0
        return bool(np.linalg.slogdet(self._instant)[0] * np.linalg.slogdet(self.N(np.array([s]))[0])[0] < 0)

    @cached_property
    def _neutral(self) -> Array:
        """(I − aA)⁻¹ a B_k: how a jump is passed on after each delay."""
        return np.linalg.solve(self._instant, self.a[:, None] * self.B[self.delays > 0])

    @cached_property
    def neutral_radius(self) -> float:
        """The largest gain of those jumps over all phases of the delays."""
        if not self._neutral.any():
            return 0.0
        count = len(self._neutral)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((1 if count == 1 else 2000, count)))
        signs = np.array(list(itertools.islice(itertools.product((1, -1), repeat=count), 256)))
        return float(spectral_radius(np.einsum("pk,kij->pij", np.vstack([phases, signs]), self._neutral)).max())

    @cached_property
    def slow_frequency(self) -> float:
        """Well below this, nothing happens but at s = 0 itself."""
        rates = np.abs(np.linalg.eigvals(self.b[:, None] * (self.A + self.B.sum(axis=0))))
        slowest = rates[rates > 1e-7 * spectral_radius(self.size)].min(
            initial=1 / max(self.delays.max(initial=0), 1e-30)
        )
        return float(np.clip(min(slowest, 1e30) ** (1 / np.maximum(self.gamma, 0.1)), 1e-200, 1e200).min())

    @cached_property
    def root_free_radius(self) -> float:
        """N = z (I − aA)(I − X). Beyond this radius the spectral radius of X is under 1, so there is no root."""
        jumps = np.abs(self._neutral).sum(axis=0)
        if spectral_radius(jumps) >= 1:
            # Absolute values lose cancellations here; the radius over the phases is the truer measure.
            jumps = jumps * self.neutral_radius / spectral_radius(jumps)
        inverse, goal = np.abs(np.linalg.inv(self._instant)), (9 + spectral_radius(jumps)) / 10
        for first in range(0, 1000, 12):
            with np.errstate(over="ignore"):
                radii = self.slow_frequency * np.exp2(np.arange(first, first + 12) / self.gamma.min())
            radii = radii[radii < 1e250]
            bounds = jumps + inverse @ ((self.b / radii[:, None] ** self.gamma)[:, :, None] * self.size)
            if len(radii) and (free := _radius_below(bounds, goal)).any():
                return float(radii[free][0])
        raise _TooLong

    def verdict(self) -> Verdict:
        if not np.isfinite(self.size).all():
            return Verdict("undetermined", None, "the rates have no derivative here")
        if _is_singular(self._instant, np.eye(len(self.A)) + self.a[:, None] * self.size):
            return Verdict("marginal", None, "the operator's implicit equation is singular here")
        if self.neutral_radius > 1 + _ON_AXIS and len(self._neutral) == 1:
            return Verdict("unstable", np.inf, "each jump is larger than the last, for any delay above 0")
        if self.neutral_radius > 1 - _ON_AXIS:
            return Verdict("marginal", None, "an arbitrarily small change can make its jumps grow")
        try:
            try:
                count, on_axis = self._count(np.pi / 2, 1e-6), False
            except (_RootOnContour, _TooLong) as obstacle:
                if isinstance(obstacle, _TooLong) and not self.root_at_zero:
                    raise
                # A multiple root at zero needs a wider berth.
                count, on_axis = self._count(np.pi / 2 - _TILT, 1e-3), isinstance(obstacle, _RootOnContour)
        except (_RootOnContour, _TooLong):
            return Verdict("undetermined", None, "the characteristic function could not be followed around the contour")
        if self.flat and count % 2 == 0 and self.is_flat_alone and self.has_real_unstable_root:
            count += 1  # it lies within the berth that the contour gives to zero
        if count:
            return Verdict("unstable", count)
        if self.root_at_zero and not self.is_flat_alone:
            return Verdict("marginal", 0, "a root lies at zero")
        return Verdict("marginal", 0, "a root lies on the imaginary axis") if on_axis else Verdict("stable", 0)

    def _count(self, angle: float, berth: float) -> int:
        """The roots with |arg s| < angle. By symmetry, the upper half of the contour turns by π for each."""
        outer = self.root_free_radius
        inner = max(
            min(self.slow_frequency, outer) * (berth if self.root_at_zero else 1e-2) ** (1 / self.gamma.min()), 1e-300
        )
        ray = np.geomspace(inner, outer, 24) * np.exp(1j * angle)
        start = inner * np.exp(1j * np.linspace(0, angle, 8, endpoint=False)) if self.root_at_zero else [0]
        tail = np.linalg.solve(self._instant, self.N(ray[-1:])[0] / (ray[-1] ** self.gamma)[:, None])
        arc = angle * self.gamma.sum() + np.angle(np.linalg.eigvals(tail)).sum()
        turns = (arc - self._turning(np.r_[start, ray])) / np.pi
        if abs(turns - round(turns)) > 1e-3 or round(turns) < 0:
            raise _TooLong
        return round(turns)

    def _turning(self, path: Array) -> float:
        """The change of arg det N along a path of straight pieces.

        If |N(s) − N(s₀)| ≤ E on a piece and ρ(|N(s₀)⁻¹| E) < 1, the eigenvalues of N(s₀)⁻¹ N(s) keep to the right
        half-plane, and their arguments add up to the change.
        """
        n, starts, ends, total, work = len(self.A), path[:-1], path[1:], 0.0, 0
        while len(starts):
            if (work := work + len(starts) * max(n * n, 30)) > _MOST_WORK:
                raise _TooLong
            try:
                inverse = np.linalg.inv(self.N(starts))
                z0, z1 = (s[:, None] ** self.gamma for s in (starts, ends))
                swing = np.einsum(
                    "sk,kij->sij", np.minimum(np.outer(np.abs(ends - starts), self.delays), 2), np.abs(self.B)
                )
                change = 1.1 * np.abs(z1 - z0)[:, :, None] * np.abs(np.eye(n) - self.a[:, None] * self.J(starts))
                change += (self.a * np.abs(z1) + self.b)[:, :, None] * swing
                safe = _radius_below(np.abs(inverse) @ change, 0.95)
            except np.linalg.LinAlgError:
                raise _RootOnContour from None
            total += np.angle(np.linalg.eigvals(inverse[safe] @ self.N(ends[safe]))).sum()
            starts, ends = starts[~safe], ends[~safe]
            if np.any(np.abs(ends - starts) <= _ON_AXIS * np.abs(ends)):
                raise _RootOnContour
            # From zero, go by equal steps of z; elsewhere, by equal ratios.
            cuts = np.where(starts == 0, ends * 0.1 ** (1 / self.gamma.min()), np.sqrt(starts) * np.sqrt(ends))
            starts, ends = np.r_[starts, cuts], np.r_[cuts, ends]
        return total


def spectral_radius(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def _radius_below(matrices: Array, limit: float) -> Array:
    """For G ≥ 0, ρ(G) < 1 exactly when (I − G) v = 1 has a positive solution."""
    n = matrices.shape[-1]
    return np.all(np.linalg.solve(np.eye(n) - matrices / (limit - 1e-9), np.ones((n, 1))) > 0, axis=(1, 2))


def _is_singular(matrix: Array, size: Array, closeness: float = 1e-11) -> bool:
    """Whether a relative change of about `closeness` in the terms that make it up would make it singular."""
    try:
        return bool(spectral_radius(np.abs(np.linalg.inv(matrix)) @ size) * closeness > 1)
    except np.linalg.LinAlgError:
        return True


class Lineariser:
    def __init__(self, steady: Steady) -> None:
        self.steady, self.system = steady, steady.system

    def __call__(self, values: Values, point: Array, flat: int = 0, jacobian: Jacobian | None = None) -> Linearisation:
        """At one point, with a number for each symbol. Another `jacobian` gives that of some part of the rates."""
        system, n = self.system, len(point)
        matrix = self.steady.matrices(jacobian or self.steady.delayed_jacobian, values, point[None], clean=True)[0]
        delayed = np.zeros((len(system.delays), n, n))
        for column, lag in enumerate(system.lags, start=n):
            delayed[system.delays.index(lag.args[0]), :, system.names.index(lag.value)] = matrix[:, column]
        _, a, b, gamma = system.numbers(values)
        return Linearisation(matrix[:, :n], delayed, np.array(system.delay_lengths(values)), a, b, gamma, flat)
