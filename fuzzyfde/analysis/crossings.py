"""The smallest delay at which an equilibrium's stability changes."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fuzzyfde.analysis.branches import RestPoint, follow
from fuzzyfde.analysis.characteristic import Linearisation, Lineariser
from fuzzyfde.errors import ModelError, choose
from fuzzyfde.model import expression as ex
from fuzzyfde.model.form import Values
from fuzzyfde.model.printing import plain_text
from fuzzyfde.solver.kernel.layout import Array

_FREQUENCIES = 600
_MOST_FREQUENCIES = 50_000
_MOST_CROSSINGS = 2000
_SCAN_POINTS = 120
_SCAN_REACH = 20  # times the nominal delay, or the slowest time scale


class Critical(NamedTuple):
    delay: float | None = None
    frequency: float | None = None
    searched_to: float = np.inf


class DelayStudy:
    """Varies one delay, or one parameter that delays are made of."""

    def __init__(self, linearise: Lineariser, chosen: str | None) -> None:
        self.linearise, self.steady, form = linearise, linearise.steady, linearise.steady.form
        delays = form.system.delays
        if not delays:
            raise ModelError("the model has no delay to vary; leave out that option")
        options = {x.value if x.op == "symbol" else plain_text(x): x for x in delays}
        options |= {x.value: x for x in ex.find(delays, "symbol")}
        self.name = (
            next(iter(options)) if chosen is None else choose("delay", form.spec.vocabulary(str(chosen)), options)
        )
        self._varied = varied = options[self.name]
        self._index = delays.index(varied) if varied in delays else -1
        self.other_delays = [x for x in delays if x is not varied]
        others = [*self.steady.rates, *form.orders.values(), *self.other_delays]
        shared = varied.op == "symbol" and any(
            x.value in form.depending_on([self.name]) for x in ex.find(others, "symbol")
        )
        # A parameter that is also a rate's factor, as in exp(-mu*tau), moves the equilibrium too.
        self.is_plain = self._index >= 0 and not shared

    def critical(self, rest: RestPoint, values: Values, point: Array) -> Critical:
        linear = self.linearise(values, point)
        if not np.isfinite(linear.size).all():
            return Critical(searched_to=0.0)
        if self.is_plain and not linear.root_at_zero:
            return _by_frequency(linear, self._index)
        return self._by_scan(rest, linear)

    def _by_scan(self, rest: RestPoint, nominal: Linearisation) -> Critical:
        form = self.steady.form

        def at(lengths: Array) -> list[Linearisation | None]:
            if self.is_plain:
                return [nominal.with_delay(self._index, length) for length in lengths]
            points = follow(self.steady, rest, {self.name: lengths}, len(lengths))
            found = (
                self.linearise(form.values({self.name: float(x)}), point)
                for x, point in zip(lengths, points, strict=True)
            )
            lost = np.any(np.isnan(points), axis=1)
            return [None if gone or x.delays.min() < 0 else x for x, gone in zip(found, lost, strict=True)]

        def unstable(linear: Linearisation | None) -> bool | None:
            stability = "undetermined" if linear is None else linear.verdict().stability
            return None if stability == "undetermined" else stability == "unstable"

        own = float(ex.evaluate([self._varied], form.nominal)[0])
        reach = _SCAN_REACH * max(own, min(1 / nominal.slow_frequency, (form.t_end or np.inf) / _SCAN_REACH))
        lengths = reach * np.linspace(0, 1, _SCAN_POINTS) ** 2
        first, low = None, 0.0
        for high, linear in zip(lengths, at(lengths), strict=True):
            now = unstable(linear)
            if now is None and first is not None:
                return Critical(searched_to=low)
            first = now if first is None else first
            if now != first:
                break
            low = high
        else:
            return Critical(searched_to=reach if first is not None else 0.0)
        while high - low > 1e-8 * high and high > 1e-12 * reach:
            middle = (low + high) / 2
            low, high = (middle, high) if unstable(at(np.array([middle]))[0]) == first else (low, middle)
        (linear,) = at(np.array([high]))
        return Critical(float(high) if low else 0.0, _nearest_frequency(linear) if linear and low else None)


def _frequencies(linear: Linearisation, other_delays: Array) -> Array:
    top = linear.root_free_radius
    bottom = max(min(linear.slow_frequency, top) * 1e-5 ** (1 / linear.gamma.min()), 1e-300)
    # Other delays make the gain ripple, so each ripple gets points of its own.
    even = min(int(8 * top * other_delays.max(initial=0)) + _FREQUENCIES // 2, _MOST_FREQUENCIES)
    return np.union1d(np.geomspace(bottom, top, _FREQUENCIES // 2), np.linspace(0, top, even)[1:])


def _by_frequency(linear: Linearisation, index: int) -> Critical:
    """A root iω needs an eigenvalue μ = e^(iωτ) of the loop through the delay, so find where |μ| = 1.

    The roots cross to the right where |μ| falls with ω, at every τ = (arg μ + 2πk) / ω.
    """
    used = np.flatnonzero(linear.B[index].any(axis=0))
    if not len(used):
        return Critical()
    positive = linear.with_delay(index, linear.delays[index] or 1.0)
    if positive.neutral_radius >= 1:
        return Critical(0.0) if linear.with_delay(index, 0).verdict().stability == "stable" else Critical()
    if positive.has_real_unstable_root:
        return Critical()
    opened = replace(linear, B=linear.B * (np.arange(len(linear.B)) != index)[:, None, None])

    def gains(omega: Array) -> Array:
        factor = linear.a * (1j * omega[:, None]) ** linear.gamma + linear.b
        loop = np.linalg.solve(opened.N(1j * omega), factor[:, :, None] * linear.B[index][:, used])[:, used]
        return loop[:, 0] if len(used) == 1 else np.linalg.eigvals(loop)

    events = _crossings(gains, _frequencies(positive, np.delete(linear.delays, index)))
    if not events:
        return Critical()
    heapq.heapify(events)
    # Up to the first crossing the count is that at no delay, unless a root starts on the axis.
    start = linear.with_delay(index, 0).verdict()
    count = (linear.with_delay(index, events[0][0] / 2).verdict() if start.remark else start).unstable_roots
    if count is None:
        return Critical(searched_to=0.0)
    was_stable = count == 0
    for _ in range(_MOST_CROSSINGS):
        delay, frequency, change = events[0]
        count += change
        if (count <= 0) != was_stable:
            return Critical(delay, frequency)
        heapq.heapreplace(events, (delay + 2 * np.pi / frequency, frequency, change))
    return Critical()


def _crossings(gains: Callable[[Array], Array], grid: Array) -> list[tuple[float, float, int]]:
    """For each gain that passes 1 in size: the first delay, the frequency, and the change in unstable roots."""
    omega = grid[None]
    while True:
        found = gains(omega.ravel()).reshape(*omega.shape, -1)
        above = (np.abs(found) > 1).sum(axis=2)
        rows, columns = np.nonzero(np.diff(above))
        low, high = omega[rows, columns], omega[rows, columns + 1]
        if np.all(high - low <= 1e-11 * low):
            break
        # Small systems gain from fewer, wider rounds.
        omega = np.linspace(low, high, max(3, 40 // found.shape[2]), axis=1)
    events = []
    for mu, frequency, change in zip(found[rows, columns], low, -np.diff(above)[rows, columns], strict=True):
        for nearest in mu[np.argsort(np.abs(np.abs(mu) - 1))[: abs(change)]]:
            events.append(
                (float(np.angle(nearest) % (2 * np.pi) / frequency), float(frequency), 2 * int(np.sign(change)))
            )
    return events


def _nearest_frequency(linear: Linearisation) -> float:
    """The frequency of the root that lies on the axis; 0 if a real root passes through the origin."""
    omega = _frequencies(linear, linear.delays)
    omega = omega[omega > 1e-3 * linear.slow_frequency] if linear.root_at_zero else np.r_[0, omega]
    for _ in range(6):
        logs = np.linalg.slogdet(linear.N(1j * omega))[1] - np.log(
            omega[:, None] ** linear.gamma + linear.slow_frequency**linear.gamma
        ).sum(axis=1)
        dips = np.flatnonzero((logs[1:-1] <= logs[:-2]) & (logs[1:-1] <= logs[2:])) + 1
        if not len(dips) or (omega[0] == 0 and logs[0] < logs[dips].min()):
            return 0.0 if len(omega) != 21 else float(omega[logs.argmin()])
        k = dips[logs[dips].argmin()]
        omega = np.linspace(omega[k - 1], omega[k + 1], 21)
    return float(omega[10])
