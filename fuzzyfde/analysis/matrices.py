"""Linear algebra on stacks of matrices, by the cheapest route that proves the answer."""

import numpy as np

from uq.arrays import Array

_FEW_ROWS = 8  # up to here, eigenvalues cost less than the calls that would avoid them
_POWER_ROUNDS = 12
_PERRON_GAP = 1e-14
_NO_RANK = 1e-13  # of the largest singular value


def spectral_radius(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def perron_root(matrices: Array) -> Array:
    """The spectral radius of each of a stack, quickly where no entry is negative.

    For G ≥ 0 and any v > 0, it lies between the least and the greatest of Gv / v (Collatz and Wielandt).
    """
    if matrices.shape[-1] <= _FEW_ROWS:
        return spectral_radius(matrices)
    radii = np.full(len(matrices), np.nan)
    waiting = np.flatnonzero((matrices >= 0).all(axis=(1, 2)))
    power = matrices[waiting]
    with np.errstate(all="ignore"):
        for _ in range(_POWER_ROUNDS):
            power = power / power.max(axis=(1, 2), keepdims=True)
            vector = power.sum(axis=2, keepdims=True)
            ratios = (matrices[waiting] @ vector / vector)[:, :, 0]
            is_found = np.ptp(ratios, axis=1) <= _PERRON_GAP * ratios.min(axis=1)
            radii[waiting[is_found]] = ratios[is_found].mean(axis=1)
            waiting, power = waiting[~is_found], power[~is_found]
            if not len(waiting):
                break
            power = power @ power
    radii[np.isnan(radii)] = spectral_radius(matrices[np.isnan(radii)])
    return radii


def contracted_vectors(matrices: Array, limit: float) -> tuple[Array, Array]:
    """For each G ≥ 0, whether ρ(G) < limit, and then a vector v > 0 with Gv < limit v.

    That holds exactly when (I − G/limit) v = 1 has a positive solution.
    """
    n = matrices.shape[-1]
    vectors = np.linalg.solve(np.eye(n) - matrices / (limit - 1e-9), np.ones((n, 1)))[:, :, 0]
    return np.all(vectors > 0, axis=1), vectors


def rough_radius(matrices: Array) -> Array:
    """Of each G ≥ 0, by a few steps of the power method."""
    with np.errstate(all="ignore"):
        second = matrices @ matrices.sum(axis=2, keepdims=True)
        return np.sqrt((matrices @ (matrices @ second)).max(axis=(1, 2)) / second.max(axis=(1, 2)))


def total_angle(matrices: Array, vectors: Array) -> float:
    """The sum of the arguments of all eigenvalues of the matrices I + X, where |X| v < v.

    The pivots of elimination without exchanges lie within 1 of 1 for I + θX too, so theirs have the same sum.
    """
    n = matrices.shape[-1]
    if n <= _FEW_ROWS:
        return float(np.angle(np.linalg.eigvals(matrices)).sum())
    from scipy.linalg.lapack import zgetrf

    total = 0.0
    for matrix, vector in zip(matrices, vectors, strict=True):
        # Scaled so, the diagonal dominates, and LAPACK seldom exchanges a row.
        factors, order, _ = zgetrf((matrix * (vector / vector[:, None])).T, overwrite_a=True)
        total += np.angle(factors.diagonal() if (order == np.arange(n)).all() else np.linalg.eigvals(matrix)).sum()
    return float(total)


def is_singular(matrix: Array, size: Array, closeness: float = 1e-11) -> bool:
    """Whether a relative change of about `closeness` in the terms that make it up would make it singular."""
    try:
        growth = np.abs(np.linalg.inv(matrix)) @ size * closeness
        # No eigenvalue exceeds the largest sum of a row.
        return not growth.sum(axis=1).max() <= 1 and bool(spectral_radius(growth) > 1)
    except np.linalg.LinAlgError:
        return True


def least_solutions(matrices: Array, sides: Array) -> Array:
    """For each of a stack, the shortest x that brings Ax nearest to its side."""
    rows, n = matrices.shape[1:]
    if n <= _FEW_ROWS:
        return np.einsum("rij,rj->ri", np.linalg.pinv(matrices, rcond=_NO_RANK), sides)
    from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

    found = np.where(np.isfinite(sides).all(axis=1, keepdims=True), np.zeros(n), np.nan)
    for run in np.flatnonzero(sides.any(axis=1) & (found[:, 0] == 0)):
        matrix, side = matrices[run], sides[run]
        if rows == n:
            factors, order, singular = dgetrf(matrix)
            # LAPACK's estimate is in the 1-norm, which may differ from the singular values' ratio by a factor n.
            if not singular and dgecon(factors, np.abs(matrix).sum(axis=0).max())[0] > n * _NO_RANK:
                found[run] = dgetrs(factors, order, side)[0]
                continue
        used = matrix.any(axis=1)
        found[run] = np.linalg.lstsq(matrix[used], side[used], rcond=_NO_RANK)[0]
    return found
