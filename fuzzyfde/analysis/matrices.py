"""Linear algebra on stacks of matrices, by the cheapest route that proves the answer."""

import numpy as np

from uq.arrays import Array

_FEW_ROWS = 8  # up to here, one general call for the whole stack is quickest
_POWER_ROUNDS = 12
_PERRON_GAP = 1e-14
_NO_RANK = 1e-13  # of the largest singular value
_NO_SHARE = 1e-10  # of a unit vector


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


def inverses(matrices: Array) -> tuple[Array, Array]:
    """And whether each exists. The identity stands in for one that does not."""
    try:
        return np.linalg.inv(matrices), np.ones(len(matrices), dtype=bool)
    except np.linalg.LinAlgError:
        exists = np.linalg.slogdet(matrices)[0] != 0
        return np.linalg.inv(np.where(exists[:, None, None], matrices, np.eye(matrices.shape[1]))), exists


def contracted_vectors(matrices: Array) -> tuple[Array, Array]:
    """For each G ≥ 0, whether ρ(G) < 1, and then a vector v > 0 with Gv < v.

    That holds exactly when (I − G) v = 1 has a positive solution.
    """
    n = matrices.shape[-1]
    gaps = np.eye(n) - matrices * (1 + 1e-9)
    try:
        vectors = np.linalg.solve(gaps, np.ones((n, 1)))[:, :, 0]
    except np.linalg.LinAlgError:
        inverse, exists = inverses(gaps)
        vectors = inverse.sum(axis=2) * exists[:, None]
    return np.all(vectors > 0, axis=1), vectors


def rough_radius(matrices: Array) -> Array:
    """Of each G ≥ 0, by a few steps of the power method."""
    with np.errstate(all="ignore"):
        second = matrices @ matrices.sum(axis=2, keepdims=True)
        return np.sqrt((matrices @ (matrices @ second)).max(axis=(1, 2)) / second.max(axis=(1, 2)))


def total_angles(matrices: Array, vectors: Array) -> Array:
    """For each I + X with |X| v < v, the sum of the arguments of its eigenvalues.

    The pivots of elimination without exchanges lie within 1 of 1 for I + θX too, so theirs have the same sum.
    """
    n = matrices.shape[-1]
    if n <= 2 * _FEW_ROWS:
        factors = np.moveaxis(matrices, 0, -1).copy()
        for k in range(1, n):
            factors[k:, k:] -= factors[k:, k - 1, None] * (factors[k - 1, k:] / factors[k - 1, k - 1])
        return np.angle(factors.diagonal()).sum(axis=1)
    from scipy.linalg.lapack import zgetrf

    totals = []
    for matrix, vector in zip(matrices, vectors, strict=True):
        # Scaled so, the diagonal dominates, and LAPACK seldom exchanges a row.
        factors, order, _ = zgetrf((matrix * (vector / vector[:, None])).T, overwrite_a=True)
        totals.append(
            np.angle(factors.diagonal() if (order == np.arange(n)).all() else np.linalg.eigvals(matrix)).sum()
        )
    return np.array(totals)


def is_singular(matrices: Array, sizes: Array, closeness: float = 1e-11) -> Array:
    """For each, whether a relative change of about `closeness` in the terms that make it up would make it singular."""
    with np.errstate(all="ignore"):
        inverse, exists = inverses(matrices)
        growth = np.abs(inverse) @ sizes * closeness
    found = ~(exists & np.isfinite(growth).all(axis=(1, 2)))
    # No eigenvalue exceeds the largest sum of a row.
    doubtful = ~found & (growth.sum(axis=2).max(axis=1) > 1)
    found[doubtful] = spectral_radius(growth[doubtful]) > 1
    return found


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


def by_order(sums: Array, gamma: Array) -> tuple[Array, Array]:
    """Each total's part in its states of the lowest order; and the totals whose lowest order is 1."""
    left = np.linalg.qr(sums[sums.any(axis=1)].T)[0].T
    rows, counted = np.zeros_like(sums), np.zeros_like(sums)
    done = 0
    for order in np.unique(gamma):
        if not len(left):
            break
        mixes, singular, _ = np.linalg.svd(left[:, gamma == order])
        left, rank = mixes.T @ left, int((singular > _NO_SHARE).sum())
        rows[done : done + rank] = left[:rank] * (gamma == order)
        counted[done : done + rank] = rows[done : done + rank] * (order == 1)
        left, done = left[rank:], done + rank
    return rows, counted
