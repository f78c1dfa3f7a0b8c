"""Polynomial chaos by weighted least squares, with the degree and the sample size chosen by validation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uq.arrays import Array
from uq.basis import HIGHEST_DEGREE, orthonormal
from uq.expansion import Expansion
from uq.monte_carlo import quasi_monte_carlo
from uq.sampling import BatchFunction, SobolPoints, design_matrix, evaluated, highest_degree, total_degree_terms
from uq.statistics import DRAWS, MOST_DRAWN_OUTPUTS, PROBABILITIES, Statistics, drawn, shares
from uq.uncertain import Uncertain

ACCEPTABLE = 0.02  # above this validation error, an output is sampled instead
_QUANTILE_SHARE = 0.03  # of the quantiles' finest detail; past this error, they come from real runs
_MOST_POINTS = 8192
_MOST_TERMS = 2000
_POINTS_PER_TERM = 2.2
_MANY_OUTPUTS = 4000
_BLOCK = 1024


def polynomial_chaos(
    function: BatchFunction,
    inputs: Sequence[Uncertain],
    *,
    tolerance: float = 1e-3,
    samples: int | None = None,
    noise: float | Array = 0.0,
    seed: int = 0,
) -> Statistics:
    """Moments, quantiles and Sobol indices from a validated polynomial expansion.

    The sample doubles, up to 8,192 points, until the expansion predicts the fresh half within `tolerance`. Outputs
    whose error stays above both that and 0.02 get quasi-Monte Carlo. Skewed outputs take their quantiles from real
    evaluations.

    Parameters
    ----------
    function : callable
        Maps an array (runs, inputs) to an array (runs, ...) of finite outputs.
    inputs : sequence of Uncertain
        The independent inputs, one for each column. A membership function is read as a density.
    tolerance : float, default 1e-3
        The validation error sought, relative to each output's standard deviation.
    samples : int, optional
        The samples of `quasi_monte_carlo` for the outputs that need it, raised to at least 2,048.
    noise : float or numpy.ndarray, default 0
        The function's own absolute error, for all outputs or for each.
    seed : int, default 0
        The seed of the sampled points. The same seed gives the same result.

    Returns
    -------
    Statistics
        The statistics of every output, with their errors.

    Raises
    ------
    ValueError
        If the function is not finite, or does not return one row for each point.

    Examples
    --------
    >>> import uq
    >>> found = uq.polynomial_chaos(lambda x: x[:, 0] + x[:, 1], [uq.Normal(1, 3), uq.Normal(1, 4)])
    >>> round(float(found.mean), 3), round(float(found.std), 3), found.first.round(3).tolist()
    (2.0, 5.0, [0.36, 0.64])
    """
    return expanded(function, inputs, tolerance=tolerance, samples=samples, noise=noise, seed=seed)[0]


def expanded(
    function: BatchFunction,
    inputs: Sequence[Uncertain],
    *,
    tolerance: float = 1e-3,
    samples: int | None = None,
    noise: float | Array = 0.0,
    seed: int = 0,
) -> tuple[Statistics, Expansion]:
    """The statistics of `polynomial_chaos`, and the expansion, which holds for the outputs that were not sampled."""
    d, sequence = len(inputs), SobolPoints(len(inputs), seed)
    probabilities, weights = _crowded(sequence.take(max(64, 8 << d.bit_length())))
    first = evaluated(function, drawn(inputs, probabilities))
    centre = first[0].ravel()
    values = first.reshape(len(first), -1) - centre
    floor = np.broadcast_to(noise, first.shape[1:]).ravel() + 1e-14 * np.abs(centre)
    while True:
        fit = _Fit(inputs, probabilities, weights, values)
        fresh, fresh_weights = _crowded(sequence.take(len(probabilities)))
        outputs = evaluated(function, drawn(inputs, fresh)).reshape(len(fresh), -1) - centre
        misfit, degree = fit.validated(fresh, fresh_weights, outputs)
        probabilities, weights = np.vstack([probabilities, fresh]), np.r_[weights, fresh_weights]
        values = np.vstack([values, outputs])
        std = np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))
        if np.all(misfit <= tolerance * std + floor) or len(values) >= _MOST_POINTS:
            break
    constant = std <= floor
    error = np.nan_to_num(shares(misfit, std, constant))
    fit = _Fit(inputs, probabilities, weights, values, degree.max())
    coefficients = fit.coefficients(degree)
    result = fit.statistics(coefficients, degree, centre, constant, error, seed)
    coefficients[0] += centre
    expansion = Expansion(inputs, fit.terms, coefficients.reshape(-1, *first.shape[1:]), error)
    unconverged = np.flatnonzero(misfit > max(ACCEPTABLE, tolerance) * std + floor)
    if len(unconverged):
        sampled = quasi_monte_carlo(
            lambda points: np.reshape(function(points), (len(points), -1))[:, unconverged],
            inputs,
            samples=samples and max(samples, DRAWS // 2),
            noise=floor[unconverged],
            seed=seed,
        )
        result = result.patched(unconverged, sampled)
    one_sign = (values + centre).min(axis=0) * (values + centre).max(axis=0) >= 0
    skewed = np.flatnonzero(
        ~result.sampled & (misfit > _QUANTILE_SHARE * _resolution(result.quantiles, one_sign) + floor)
    )
    if len(skewed):
        result = _with_real_quantiles(result, skewed, function, inputs, seed)
    return result.shaped(first.shape[1:]), expansion


def _resolution(quantiles: Array, one_sign: Array) -> Array:
    """The finest detail of the quantiles. In a skewed output, that is far below the deviation."""
    gaps = np.diff(quantiles, axis=0).min(axis=0)
    return np.where(one_sign, np.minimum(gaps, np.abs(quantiles).min(axis=0)), gaps)


def _with_real_quantiles(
    result: Statistics, outputs: Array, function: BatchFunction, inputs: Sequence[Uncertain], seed: int
) -> Statistics:
    points = drawn(inputs, SobolPoints(len(inputs), [seed, 98]).take(DRAWS))
    real = np.vstack([evaluated(function, x).reshape(len(x), -1)[:, outputs] for x in np.split(points, 8)])
    result.quantiles[:, outputs] = np.quantile(real, PROBABILITIES, axis=0)
    result.draws[:, outputs] = real[: len(result.draws)]
    result.real_quantiles[outputs] = True
    return replace(result, evaluations=result.evaluations + DRAWS)


def _crowded(uniform: Array) -> tuple[Array, Array]:
    """Probabilities crowded into the tails, which steadies high degrees, and the weights that undo that."""
    strength, angle = min(0.9, 2.7 / uniform.shape[1]), 2 * np.pi * uniform
    return uniform - strength * np.sin(angle) / (2 * np.pi), np.prod(1 - strength * np.cos(angle), axis=1)


class _Fit:
    """Terms come by degree, so one Cholesky factor holds the fits of all lower degrees too."""

    def __init__(
        self,
        inputs: Sequence[Uncertain],
        probabilities: Array,
        weights: Array,
        values: Array,
        cap: int = HIGHEST_DEGREE,
    ) -> None:
        from scipy.linalg import lapack

        self.inputs, self.points = inputs, len(values)
        degree = highest_degree(len(inputs), min(len(values) / _POINTS_PER_TERM, _MOST_TERMS), cap)
        self.terms = total_degree_terms(len(inputs), degree)
        root = np.sqrt(weights / weights.sum())[:, None]
        basis = self.basis(probabilities) * root
        factor = np.linalg.cholesky(basis.T @ basis + 1e-11 * np.eye(len(self.terms)))
        self.inverse = lapack.dtrtri(factor, lower=1)[0]
        self.projections = self.inverse @ (basis.T @ (values * root))
        self.ends = np.searchsorted(self.terms.sum(axis=1), np.arange(degree + 1), side="right")

    def basis(self, probabilities: Array) -> Array:
        columns = zip(self.inputs, probabilities.T, strict=True)
        return design_matrix([orthonormal(value, column, self.terms.max()) for value, column in columns], self.terms)

    def validated(self, probabilities: Array, weights: Array, values: Array) -> tuple[Array, Array]:
        """Each output's least root-mean-square error on fresh points, and the degree that has it."""
        # A polynomial that is small on the sample but not in truth would falsify the variance.
        steady = np.cumsum((self.inverse**2).sum(axis=1)) <= 10 * np.arange(1, len(self.terms) + 1)
        directions = self.basis(probabilities) @ self.inverse.T
        residual = values.copy()
        misfits: list[Array] = []
        for start, end in zip(np.r_[0, self.ends], self.ends, strict=False):
            if len(misfits) > 1 and not steady[end - 1]:
                break
            residual -= directions[:, start:end] @ self.projections[start:end]
            misfits.append(np.sqrt(np.einsum("p,pk,pk->k", weights / weights.sum(), residual, residual)))
        return np.min(misfits, axis=0), np.argmin(misfits, axis=0)

    def coefficients(self, degree: Array) -> Array:
        """The array (terms, outputs), with each output fitted to its own degree."""
        return self.inverse.T @ (self.projections * (self.terms.sum(axis=1)[:, None] <= degree))

    def statistics(
        self, coefficients: Array, degree: Array, centre: Array, constant: Array, error: Array, seed: int
    ) -> Statistics:
        """Moments and indices straight from the orthonormal coefficients."""
        energy, involved = coefficients[1:] ** 2, self.terms[1:] > 0
        variance, alone = energy.sum(axis=0), involved.sum(axis=1, keepdims=True) == 1
        constant = constant | (variance == 0)
        count = DRAWS if len(centre) > _MANY_OUTPUTS else 4 * DRAWS
        basis, quantiles = self.basis(SobolPoints(len(self.inputs), [seed, 99]).take(count)), []
        for first in range(0, len(centre), _BLOCK):
            ordered = np.sort(coefficients[:, first : first + _BLOCK].T @ basis.T, axis=1)
            quantiles.append(ordered[:, (np.array(PROBABILITIES) * count).astype(int)].T)
        return Statistics(
            mean=centre + coefficients[0],
            std=np.sqrt(variance),
            quantiles=centre + np.hstack(quantiles),
            first=shares((involved & alone).T @ energy, variance, constant),
            total=shares(involved.T @ energy, variance, constant),
            draws=centre + basis[: DRAWS * (len(centre) <= MOST_DRAWN_OUTPUTS)] @ coefficients,
            error=error,
            degree=degree,
            sampled=np.zeros(len(centre), dtype=bool),
            real_quantiles=np.zeros(len(centre), dtype=bool),
            evaluations=self.points,
        )
