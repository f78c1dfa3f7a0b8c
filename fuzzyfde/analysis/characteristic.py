"""Counts the roots of det(diag(m(s)) − A − Σ B_k e^(−sτ_k)) in the right half-plane, by the argument principle.

For every operator m(s) = z / (a z + b) with z = s^γ. Clearing that denominator gives the matrix
N(s) = diag(z) − diag(a z + b) J(s), which has the same roots and no poles. The contour stays in Re s ≥ 0,
clear of the branch cut. Each piece of it is cut until a bound proves that no turn can hide inside.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.matrices import contracted_vectors, is_singular, rough_radius, spectral_radius, total_angle
from fuzzyfde.analysis.steady import Jacobian, Steady
from fuzzyfde.model.form import Values
from uq.arrays import Array

_MOST_WORK = 30_000_000  # points × states²
_LEAST_POINTS = 3000  # that are allowed for any number of states
_BLOCK_VALUES = 100_000  # of the matrices that are held at once
_SAFE = 0.95  # a spectral radius, under which a piece hides no turn
_AIM = 0.8  # that of the parts into which a piece is cut
_MOST_PARTS = 8
_REAL_POINTS = 16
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
        found = np.empty((len(s), *self.A.shape), dtype=np.result_type(s, float))
        found[:] = self.A
        rows, columns, slopes = self._delayed_entries
        if len(rows):
            found[:, rows, columns] += np.exp(-s[:, None] * self.delays) @ slopes
        return found

    def N(self, s: Array) -> Array:
        z, found = self.z(s), self.J(s)
        found *= -(self.a * z + self.b)[:, :, None] if self.a.any() else -self.b[:, None]
        np.einsum("sii->si", found)[...] += z
        return found

    def z(self, s: Array) -> Array:
        """The array (s, states), with one column if all states have the same order."""
        return s[:, None] ** self._orders

    @cached_property
    def _orders(self) -> Array:
        return self.gamma[:1] if (self.gamma == self.gamma[0]).all() else self.gamma

    @cached_property
    def _delayed_entries(self) -> tuple[Array, Array, Array]:
        rows, columns = np.nonzero(self.B.any(axis=0))
        return rows, columns, self.B[:, rows, columns]

    def in_blocks(self, count: int) -> list[slice]:
        """So many points, a few at a time, so that their matrices stay in the processor's cache."""
        stride = max(_BLOCK_VALUES // self.A.size, 1)
        return [slice(first, first + stride) for first in range(0, count, stride)]

    @cached_property
    def size(self) -> Array:
        return np.abs(self.A) + np.abs(self.B).sum(axis=0)

    @cached_property
    def root_at_zero(self) -> bool:
        return is_singular(self.A + self.B.sum(axis=0), self.size)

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
        return not is_singular(totals @ slope @ along, np.abs(totals) @ np.abs(slope) @ np.abs(along))

    def has_root_at(self, s: complex, closeness: float) -> bool:
        """Whether a change of the terms of N(s) by this share would make it singular."""
        z = np.abs(s) ** self.gamma
        size = np.diag(z) + (self.a * z + self.b)[:, None] * self.size
        return is_singular(self.N(np.array([s]))[0], size, closeness)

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

    @property
    def shows_real_unstable_root(self) -> bool:
        """Whether det N takes both signs at a few s > 0. That proves instability at far less cost than a count."""
        if len(self.A) <= _REAL_POINTS or not np.isfinite(self.size).all() or self.root_at_zero or self.a.any():
            return False
        fastest = (self.b * self.size.diagonal()).max() ** (1 / self.gamma.min())
        rates = np.r_[0, np.geomspace(1e-3, 1, _REAL_POINTS) * fastest]
        return any(np.linalg.slogdet(self.N(s[None])[0])[0] < 0 for s in rates)

    @cached_property
    def _neutral(self) -> Array:
        """(I − aA)⁻¹ a B_k: how a jump is passed on after each delay."""
        if not self.a.any():
            return np.zeros_like(self.B[self.delays > 0])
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
        gain = spectral_radius(jumps) if jumps.any() else 0.0
        if gain >= 1:
            # Absolute values lose cancellations here; the radius over the phases is the truer measure.
            jumps, gain = jumps * self.neutral_radius / gain, self.neutral_radius
        inverse, goal = np.abs(np.linalg.inv(self._instant)), (9 + gain) / 10
        for first in range(0, 1000, 12):
            with np.errstate(over="ignore"):
                radii = self.slow_frequency * np.exp2(np.arange(first, first + 12) / self.gamma.min())
            radii = radii[radii < 1e250]
            bounds = jumps + inverse @ ((self.b / radii[:, None] ** self.gamma)[:, :, None] * self.size)
            if len(radii) and (free := contracted_vectors(bounds, goal)[0]).any():
                return float(radii[free][0])
        raise _TooLong

    def verdict(self) -> Verdict:
        if not np.isfinite(self.size).all():
            return Verdict("undetermined", None, "the rates have no derivative here")
        if self.a.any() and is_singular(self._instant, np.eye(len(self.A)) + self.a[:, None] * self.size):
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
        starts, ends, total = path[:-1], path[1:], 0.0
        points_left = max(_MOST_WORK // max(self.A.size, 30), _LEAST_POINTS)
        while len(starts):
            if (points_left := points_left - len(starts)) < 0:
                raise _TooLong
            parts = np.empty(len(starts), dtype=int)
            for block in self.in_blocks(len(starts)):
                angle, parts[block] = self._safe_turning(starts[block], ends[block])
                total += angle
            if np.any((parts > 0) & (np.abs(ends - starts) <= _ON_AXIS * np.abs(ends))):
                raise _RootOnContour
            starts, ends = self._cut(starts, ends, parts)
        return total

    def _safe_turning(self, starts: Array, ends: Array) -> tuple[float, Array]:
        """The change along the pieces that hide no turn. For each other piece, the number of parts to cut it into."""
        z0, z1 = self.z(starts), self.z(ends)
        change = np.zeros((len(starts), *self.A.shape))
        rows, columns, slopes = self._delayed_entries
        change[:, rows, columns] = np.minimum(np.abs(ends - starts)[:, None] * self.delays, 2) @ np.abs(slopes)
        change *= (self.a * np.abs(z1) + self.b)[:, :, None]
        if self.a.any():
            change += 1.1 * np.abs(z1 - z0)[:, :, None] * np.abs(np.eye(len(self.A)) - self.a[:, None] * self.J(starts))
        else:
            np.einsum("sii->si", change)[...] += 1.1 * np.abs(z1 - z0)
        try:
            inverse = np.linalg.inv(self.N(starts))
            bounds = np.abs(inverse) @ change
            safe, vectors = contracted_vectors(bounds, _SAFE)
        except np.linalg.LinAlgError:
            raise _RootOnContour from None
        angle = total_angle(inverse[safe] @ self.N(ends[safe]), vectors[safe])
        if safe.all():
            return angle, np.zeros(len(safe))
        return angle, np.where(safe, 0, np.fmin(np.fmax(np.ceil(rough_radius(bounds) / _AIM), 2), _MOST_PARTS))

    def _cut(self, starts: Array, ends: Array, parts: Array) -> tuple[Array, Array]:
        """From zero, go by equal steps of z; elsewhere, by equal ratios."""
        if not parts.any():
            return starts[:0], ends[:0]
        parts = np.where(starts == 0, np.minimum(parts, 2), parts)
        piece = np.repeat(np.arange(len(parts)), parts)
        index = np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]
        start, end, share = starts[piece], ends[piece], (index + 1) / parts[piece]
        cuts = np.where(
            start == 0, end * 0.1 ** (1 / self.gamma.min()), start * (end / (start + (start == 0))) ** share
        )
        cuts = np.where(share == 1, end, cuts)
        return np.where(index == 0, start, np.roll(cuts, 1)), cuts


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
