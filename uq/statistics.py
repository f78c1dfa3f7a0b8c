"""The statistics of a function of uncertain inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from uq.arrays import Array
from uq.uncertain import Uncertain

PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)
TAIL = 1e-9  # no input is drawn further out than this probability
DRAWS = 4096
MOST_DRAWN_OUTPUTS = 64


@dataclass(frozen=True)
class Statistics:
    """Each array ends in the outputs' shape. Indices are NaN for an output with no variance.

    `quantiles` are at PROBABILITIES. `first` and `total` are Sobol indices by input. `draws` is a sample of the
    outputs, kept when they are few. `error` is relative to `std`: the validation error of an expansion of
    `degree`, or, where `sampled`, the largest standard error of the mean, the deviation and the indices.
    """

    mean: Array
    std: Array
    quantiles: Array
    first: Array
    total: Array
    draws: Array
    error: Array
    degree: Array
    sampled: Array
    real_quantiles: Array  # whether the quantiles come from evaluations, not from the expansion
    evaluations: int

    def _arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    def shaped(self, shape: tuple[int, ...]) -> "Statistics":
        return replace(self, **{name: x.reshape((*x.shape[:-1], *shape)) for name, x in self._arrays().items()})  # type: ignore[arg-type]

    def patched(self, outputs: Array, other: "Statistics") -> "Statistics":
        """With these outputs taken from `other`."""
        arrays = {name: array.copy() for name, array in self._arrays().items()}
        for name, array in other._arrays().items():
            arrays[name][..., outputs] = array[: len(arrays[name])] if name == "draws" else array
        return Statistics(**arrays, evaluations=self.evaluations + other.evaluations)


def drawn(inputs: Sequence[Uncertain], probabilities: Array) -> Array:
    """The points (runs, inputs) at these probabilities."""
    columns = np.clip(probabilities, TAIL, 1 - TAIL).T
    return np.column_stack([value.quantile(column) for value, column in zip(inputs, columns, strict=True)])


def shares(parts: Array, variance: Array, constant: Array) -> Array:
    return np.where(constant, np.nan, parts / np.where(constant, 1, variance))
