"""Direct search for many maxima in one box at once. Points lie on a lattice, so climbers share evaluations."""

from collections.abc import Callable

import numpy as np

from uq.arrays import Array

SIDE = 1 << 20  # lattice points run from 0 to SIDE along each input
COARSE = SIDE // 16
SHORTEST_STRIDE = 8
_REACH = 16  # in strides


class OutOfBudget(Exception):
    pass


class Terrain:
    """A function on the lattice, with every value kept. Target j is output j, and target k + j its negative."""

    def __init__(self, function: Callable[[Array], Array], outputs: int) -> None:
        self._function, self.outputs = function, outputs
        self.forget()

    def forget(self) -> None:
        self._rows: dict[bytes, int] = {}
        self._values = np.empty((0, self.outputs))

    def visit(self, points: Array) -> Array:
        """Evaluate the points that are new. Return each point's row."""
        flat = np.ascontiguousarray(points).reshape(-1, points.shape[-1])
        keys = flat.view(f"V{flat.itemsize * flat.shape[1]}").ravel().tolist()
        fresh = {key: index for index, key in enumerate(keys) if key not in self._rows}
        if fresh:
            values, first = self._function(flat[list(fresh.values())]), len(self._rows)
            if first + len(values) > len(self._values):
                self._values = np.concatenate([self._values, np.empty((first + len(values), values.shape[1]))])
            self._values[first : first + len(values)] = values
            self._rows.update(zip(fresh, range(first, first + len(values)), strict=True))
        return np.array([self._rows[key] for key in keys]).reshape(points.shape[:-1])

    def values(self, points: Array) -> Array:
        rows = self.visit(points)
        return self._values[rows]

    def table(self, rows: Array, columns: Array) -> Array:
        """These outputs at rows that `visit` gave."""
        return self._values[rows[..., None], columns]

    def heights(self, points: Array, targets: Array) -> Array:
        rows, outputs = self.visit(points), self.outputs
        return np.where(targets < outputs, 1, -1) * self._values[rows, targets % outputs]


def climb(
    terrain: Terrain, guide: Terrain, doubt: Array, targets: Array, positions: Array, allowed: Array, promised: Array
) -> None:
    """Climb from each position until parabolas along the inputs promise less than `allowed`.

    A face is not probed, or left, where the `guide`, whose error is `doubt`, clearly advises against it.
    `promised[target]` is kept up to date, so it also holds when the budget runs out.
    """
    axes = np.eye(positions.shape[1], dtype=np.int64)
    stride = np.full(len(targets), COARSE)
    while len(targets):
        here, s = terrain.heights(positions, targets), stride[:, None]
        # Two more points along each input: one on each side, or both inward from a face.
        near = np.where(positions + s <= SIDE, s, -s)
        far = np.where((positions - near >= 0) & (positions - near <= SIDE), -near, 2 * near)
        # A third lies on the far face, beyond any valley.
        across = np.where(2 * positions < SIDE, SIDE, 0) - positions
        stencil = positions[:, None] + np.hstack([near, far, across])[:, :, None] * np.vstack([axes] * 3)
        expected = np.hsplit(guide.heights(stencil, targets[:, None]) - guide.heights(positions, targets)[:, None], 3)
        pinned = (positions % SIDE == 0) & (np.maximum(*expected[:2]) < -doubt[targets, None] * s / COARSE)
        hopeless = expected[2] < allowed[targets, None] - doubt[targets, None]
        stencil = np.where(np.hstack([pinned, pinned, hopeless])[:, :, None], positions[:, None], stencil)
        rises = terrain.heights(stencil, targets[:, None]) - here[:, None]
        near_rise, far_rise, _ = np.hsplit(rises, 3)
        move, gain = _parabola_peaks(near, far, near_rise, far_rise, positions, stride)
        # Along a ridge that runs between the inputs, more is left than any one of them shows.
        ridge = np.maximum(((positions > 0) & (positions < SIDE)).sum(axis=1), 1)
        promised[targets] = np.where(
            stride > SHORTEST_STRIDE, np.maximum(ridge * gain.sum(axis=1), rises.max(axis=1)), 0
        )

        going = promised[targets] > allowed[targets]
        targets, positions, stride, here, stencil, rises, move, gain = (
            x[going] for x in (targets, positions, stride, here, stencil, rises, move, gain)
        )
        if not len(targets):
            return
        grain = np.minimum(stride // 4, COARSE)[:, None]
        goal = np.clip((positions + move + grain // 2) // grain * grain, 0, SIDE)
        goal = np.where(gain > allowed[targets, None] / (4 * len(axes)), goal, positions)
        options = np.concatenate([positions[:, None], goal[:, None], stencil], axis=1)
        rises = np.column_stack([np.zeros(len(targets)), terrain.heights(goal, targets) - here, rises])
        positions = options[np.arange(len(targets)), rises.argmax(axis=1)]
        stride = np.where(rises.max(axis=1) > np.maximum(allowed[targets], gain.sum(axis=1)) / 4, stride, stride // 2)


def _parabola_peaks(
    near: Array, far: Array, near_rise: Array, far_rise: Array, at: Array, stride: Array
) -> tuple[Array, Array]:
    """For each input, the uphill move to the top of slope x + curve x², and what it gains."""
    curve = (far_rise / far - near_rise / near) / (far - near)
    slope = near_rise / near - curve * near
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        move = np.where(curve < 0, -slope / (2 * curve), np.sign(slope) * SIDE)
    reach = _REACH * stride[:, None]
    move = np.clip(move, np.maximum(-at, -reach), np.minimum(SIDE - at, reach)).astype(np.int64)
    return move, slope * move + curve * move**2


def scattered(random: np.random.Generator, count: int, dimension: int) -> Array:
    """Random points, mostly on the faces and edges where extremes tend to lie."""
    points = random.integers(0, SIDE, (count, dimension))
    on_face = random.random((count, dimension)) < random.uniform(0.3, 1, (count, 1))
    on_face[np.arange(count), random.integers(0, dimension, count)] = False
    return np.where(on_face, SIDE * random.integers(0, 2, (count, dimension)), points)
