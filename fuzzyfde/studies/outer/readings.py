"""The range of a piece's polynomial at the output times, over a part of the piece."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from fuzzyfde.studies.outer.equations import BoxEquations
from fuzzyfde.studies.outer.runs import PieceRuns
from uq.arrays import Array
from uq.enclosing import polynomials

_EVEN_SAMPLES = 25  # of an uncertain delay, besides those that the mesh asks for
_BESIDE = 1e-10  # of a jump's time: it is sampled this far to either side
_HALVINGS = 45
_BENDING = 4.0  # times the curvature that the samples show
_LEAST_GAP = 1e-4  # of the delay's range: over less, a slope would be noise


def at_fixed_times(runs: PieceRuns, times: Array, parts: list[tuple[Array, Array]]) -> list[Array]:
    """For each part of the cube, with its grid's cells, the array ([lower, upper], times, states)."""
    values = runs.on_grid(runs(times))
    polynomial = polynomials.interpolant(values.reshape(*runs.shape, -1), len(runs.shape))
    found = (polynomials.ranges(polynomials.restricted(polynomial, box), cells.tolist()) for box, cells in parts)
    return [np.reshape(ends, (2, *values.shape[-2:])) for ends in found]


def along_delay(
    equations: BoxEquations, runs: PieceRuns, axis: int, edges: Array, times: Array, box: Array, cells: Array
) -> Array:
    """The same for one part, where s = t / stretch moves with the input of this axis.

    That is a direction in time, so it is sampled on the mesh, and the other inputs are bounded at each sample.
    """
    owners, places, stretches = _delay_samples(equations, runs, axis, edges, times, box[:, axis])
    values = np.moveaxis(runs.on_grid(runs(times[owners] / stretches)), axis, 0)
    degree, others = len(values) - 1, np.arange(len(cells)) != axis
    basis = chebyshev.chebvander(places, degree) @ polynomials.to_coefficients(degree)
    values = np.einsum("j...sn,sj->...sn", values, basis)
    polynomial = polynomials.interpolant(values.reshape(*values.shape[:-2], -1), others.sum())
    ends = polynomials.ranges(polynomials.restricted(polynomial, box[:, others]), cells[others].tolist())
    lower, upper = np.reshape(ends, (2, len(owners), -1))
    return np.array([-_tops(-lower, owners, places), _tops(upper, owners, places)])


def _delay_samples(
    equations: BoxEquations, runs: PieceRuns, axis: int, edges: Array, times: Array, ends: Array
) -> tuple[Array, Array, Array]:
    """The index of the time, the place on the axis and the stretch of each sample, in that order."""

    def stretch_at(places: Array) -> Array:
        return equations.stretch_at(runs.inputs_at(np.outer(places, np.arange(len(runs.axes)) == axis)))

    first, last = stretch_at(ends)
    marks = np.concatenate([edges, *(runs.jump_times() * (1 + side * _BESIDE) for side in (-1, 1))])
    owners, inside = np.nonzero((times[:, None] - marks * first) * (times[:, None] - marks * last) < 0)
    wanted, (lower, upper) = times[owners] / marks[inside], np.repeat(ends[:, None], len(owners), axis=1)
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        is_short = (stretch_at(middle) < wanted) == (first < last)
        lower, upper = np.where(is_short, middle, lower), np.where(is_short, upper, middle)
    even = np.linspace(ends[0], ends[1], _EVEN_SAMPLES)
    owners = np.append(owners, np.repeat(np.arange(len(times)), len(even)))
    places = np.append(lower, np.tile(even, len(times)))
    order = np.lexsort((places, owners))
    return owners[order], places[order], stretch_at(places[order])


def _tops(values: Array, owners: Array, places: Array) -> Array:
    """For each time, the greatest value (samples, states), with the most that it may bulge between two samples."""
    is_inside = (owners[1:] == owners[:-1])[:, None]
    gaps = np.maximum(np.diff(places), _LEAST_GAP * np.ptp(places) + 1e-300)[:, None]
    rises = np.diff(values, axis=0) * is_inside
    with np.errstate(over="ignore", invalid="ignore"):
        bends = np.abs(np.diff(rises / gaps, axis=0)) * 2 / (gaps[1:] + gaps[:-1])
        bends = np.where(is_inside[1:] & is_inside[:-1], bends, np.inf)
        # A jump has samples on both sides and hides nothing, but it spoils two of the four curvatures around a gap.
        around = sliding_window_view(np.pad(bends, ((2, 2), (0, 0)), constant_values=np.inf), 4, axis=0)
        arch = _BENDING * np.sort(around)[..., 1] * gaps**2 / 2
        # The top of the parabola through both samples with that curvature, above the higher of them.
        bulges = np.maximum(arch - np.abs(rises), 0.0) ** 2 / (4 * arch + 1e-300)
    steepest = sliding_window_view(np.pad(np.abs(rises), ((1, 1), (0, 0))), 3, axis=0).max(axis=2)
    tops = values.copy()
    tops[:-1] = np.where(is_inside, np.maximum(values[:-1], values[1:]) + np.fmin(bulges, steepest), values[:-1])
    return np.maximum.reduceat(tops, np.flatnonzero(np.diff(owners, prepend=-1)))
