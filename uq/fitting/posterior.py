"""Draws from the posterior by emcee (Foreman-Mackey et al., 2013). A value with no prior is flat in its bounds."""

from typing import Any, NamedTuple

import emcee
import numpy as np

from uq.arrays import Array
from uq.fitting.region import Region

_LEAST_WALKERS = 64
_WALKERS_AN_UNKNOWN = 12
_FIRST_STEPS = 200
_MOST_STEPS = 6400
_WANTED_DRAWS = 2000  # independent ones
_MOST_R_HAT = 1.05
_SEEDS = 1000  # points of the region, among which the walkers start


class Posterior(NamedTuple):
    draws: Array  # values (draws, unknowns)
    effective: float  # the number of independent draws that they are worth
    r_hat: float
    walkers: int
    steps: int

    @property
    def is_converged(self) -> bool:
        return self.r_hat <= _MOST_R_HAT and self.effective >= _WANTED_DRAWS


def posterior(region: Region, seed: int) -> Posterior:
    """The chains double in length until their second half has converged. The first half is left out."""
    likelihood, space, random = region.likelihood, region.likelihood.space, np.random.default_rng(seed)
    walkers = max(_LEAST_WALKERS, _WALKERS_AN_UNKNOWN * space.dimension)

    def log_density(positions: Array) -> Array:
        inside = ((positions >= space.lower) & (positions <= space.upper)).all(axis=1)
        found = np.full(len(positions), -np.inf)
        kept = positions[inside]
        found[inside] = space.log_volume(kept) + likelihood.priors.log_volume(kept) - likelihood.loss(kept) / 2
        return found

    starts = _starts(region, walkers, random)
    # Kernel proposals cross a simple posterior in a step. Differences follow a ridge, and at full length join modes.
    moves = [(_KernelMove(), 0.5), (emcee.moves.DEMove(), 0.4), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(walkers, space.dimension, log_density, moves=moves, vectorize=True)
    state = emcee.State(starts, random_state=np.random.RandomState(random.integers(2**32)).get_state())
    while True:
        with np.errstate(invalid="ignore"):
            state = sampler.run_mcmc(state, sampler.iteration or _FIRST_STEPS, skip_initial_state_check=True)
        chains = sampler.get_chain(discard=sampler.iteration // 2)
        draws = space.values(chains.reshape(-1, space.dimension))
        found = Posterior(draws, len(draws) / _memory(chains), split_r_hat(chains), walkers, sampler.iteration)
        if found.is_converged or sampler.iteration >= _MOST_STEPS:
            return found


def _starts(region: Region, walkers: int, random: np.random.Generator) -> Array:
    """Points of the region, moved so that no two are alike. The moves cannot part walkers that share a coordinate."""
    space, (points, _) = region.likelihood.space, region.filled(_SEEDS, random)
    starts = points[random.choice(len(points), walkers, replace=len(points) < walkers)]
    # Pressed on a bound, a region can be too thin to have been found. The slope of the loss there gives its depth.
    _, (gradient,), (curvature,) = region.likelihood.local(region.best[None])
    depth = 1 / (np.abs(gradient) + np.sqrt(np.diag(curvature)) + 1)
    spread = np.where(np.ptp(points, axis=0) > 0, 1e-3 * points.std(axis=0), depth)
    moves = spread * random.standard_normal(starts.shape)
    moves[(starts + moves < space.lower) | (starts + moves > space.upper)] *= -1
    return np.clip(starts + moves, space.lower, space.upper)


class _KernelMove(emcee.moves.KDEMove):  # type: ignore[misc]
    """Walkers that lie in one plane to within rounding have no kernel density. They wait for another kind of move."""

    def get_proposal(self, s: Array, c: list[Array], random: Any) -> Any:
        try:
            return super().get_proposal(s, c, random)
        except np.linalg.LinAlgError:
            return s, np.zeros(len(s))


def _memory(chains: Array) -> float:
    """The longest autocorrelation time. A walker that never moved makes it the chains' whole length."""
    with np.errstate(invalid="ignore"):
        times = emcee.autocorr.integrated_time(chains, tol=0)
    return float(np.clip(np.nan_to_num(times, nan=len(chains)).max(), 1, len(chains)))


def split_r_hat(chains: Array) -> float:
    """Gelman and Rubin's (1992) factor for the array (steps, walkers, unknowns), with each chain cut in two."""
    halves = np.concatenate(np.split(chains[len(chains) % 2 :], 2), axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    return float(np.sqrt(1 - 1 / len(halves) + between / (within + 1e-300)).max())
