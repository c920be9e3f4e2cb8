"""The maximum and curvature of a smooth function of a few variables that is costly to evaluate."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from pedigibbs.machine.compiling import compile_soon, cores, on_device
from pedigibbs.numerics.trees import Array

_MEMORY = 30
_LONGEST_STEP = 2.0
_BACKTRACKS = 12
_BACKTRACKING = 3
_SUFFICIENT_SHARE = 1e-4
"""A step is taken once it gains this share of what the slope promised (Armijo's rule)."""
_CREEPING_STEPS = 25
_CREEPING_GAIN = 1e-3
"""A search that gains this little in so many steps only closes in on a boundary, and is done."""
_MOST_NEWTON_STEPS = 10
_LEAST_CURVATURE = 1e-6
_SLOPE_DIFFERENCE = 1e-5
_CURVATURE_DIFFERENCE = 1e-4
_STALLED_TOLERANCES = 1e3
"""A search that can climb no further has converged if it expected less than this many."""


def _at_rows(
    function: Callable[[Any, Array], Array], with_gradient: bool, data: Any, positions: Array
) -> Any:
    if with_gradient:
        function = jax.value_and_grad(function, argnums=1)
    at = partial(function, data)
    if len(positions) > 1:
        return jax.vmap(at)(positions)
    return jax.tree.map(lambda one: one[None], at(positions[0]))


def _no_memory(position: Array) -> list[Array]:
    """Optax's state, as a plain list: a stored program then runs without Optax's slow import."""
    import optax

    return jax.tree.leaves(optax.scale_by_lbfgs(_MEMORY).init(position))


def _direction(gradient: Array, memory: list[Array], position: Array) -> tuple[Array, list[Array]]:
    import optax

    method = optax.scale_by_lbfgs(_MEMORY)
    state = jax.tree.unflatten(jax.tree.structure(method.init(position)), memory)
    direction, state = method.update(gradient, state, position)
    return direction, jax.tree.leaves(state)


class Surface:
    """`function(data, position)`, compiled, and evaluated at many positions on all cores.

    Slopes come from automatic differentiation if `exact`. Otherwise they come from finite
    differences, which in a few dimensions take less time than compiling the gradient would. On an
    accelerator, a `batch` of positions goes in each call.
    """

    def __init__(
        self,
        function: Callable[[Any, Array], Array],
        data: Any,
        size: int,
        exact: bool,
        batch: int = 1,
    ) -> None:
        self.size = size
        self.exact = exact
        self._batch = batch
        self._last_positions = np.empty((0, size))
        self._last_results: Any = None
        self._data = on_device(data, jax.local_devices()[0] if batch > 1 else None)
        self.compiled = compile_soon(
            _at_rows, self._data, np.zeros((batch, size)), options=(function, exact)
        )

    def _evaluate(self, positions: np.ndarray) -> Any:
        """A search asks for the slope where it has just had the value, so the last is kept."""
        if not np.array_equal(positions, self._last_positions):
            self._last_results = self._computed(positions)
            self._last_positions = positions.copy()
        return self._last_results

    def _computed(self, positions: np.ndarray) -> Any:
        function = self.compiled.result()
        count = math.ceil(len(positions) / self._batch)
        batches = np.resize(positions, (count, self._batch, self.size))

        def at(rows: np.ndarray) -> Any:
            return jax.device_get(function(self._data, rows))

        with ThreadPoolExecutor(cores()) as pool:
            results = list(pool.map(at, batches))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *results)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The value at each row, with −∞ wherever it is not finite."""
        values = self._evaluate(positions)[0] if self.exact else self._evaluate(positions)
        return np.where(np.isfinite(values), values, -np.inf)

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The gradient at each row."""
        if self.exact:
            return self._evaluate(positions)[1]
        # A step along each coordinate, and last of all none.
        steps = _SLOPE_DIFFERENCE * np.eye(self.size + 1, self.size)
        stepped = (positions[:, None] + steps).reshape(-1, self.size)
        values = self.values(stepped).reshape(len(positions), -1)
        with np.errstate(invalid="ignore"):
            return (values[:, :-1] - values[:, -1:]) / _SLOPE_DIFFERENCE

    def curvature(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """C, minus the Hessian, by differences over ± each row of S, the `steps`."""
        measure = self._bends_from_slopes if self.exact else self._bends_from_values
        bends = measure(position, steps)
        back = np.linalg.inv(steps)
        return back @ (bends + bends.T) @ back.T / 2

    def _bends_from_slopes(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """S C S′, from the change in the gradient across each step."""
        slopes = self.slopes(np.vstack([position + steps, position - steps]))
        ahead, behind = np.split(slopes, 2)
        return (behind - ahead) @ steps.T / 2

    def _bends_from_values(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """S C S′, from m′ C m = 2 f(x) − f(x + m) − f(x − m), for m = sᵢ and m = sᵢ + sⱼ."""
        i, j = np.tril_indices(self.size)
        moves = np.where((i == j)[:, None], steps[i], steps[i] + steps[j])
        values = self.values(np.vstack([position, position + moves, position - moves]))
        ahead, behind = np.split(values[1:], 2)
        falls = np.zeros((self.size, self.size))
        falls[i, j] = falls[j, i] = 2 * values[0] - (ahead + behind)
        diagonal = np.diag(falls)
        bends = (falls - diagonal - diagonal[:, None]) / 2
        np.fill_diagonal(bends, diagonal)
        return bends


def maximise(
    surface: Surface,
    start: np.ndarray,
    tolerance: float,
    most: int = 300,
    show: Callable[[int], None] = lambda step: None,
) -> tuple[np.ndarray, bool]:
    """The maximum by Optax's L-BFGS, and whether the gain still expected fell below `tolerance`."""
    state = jax.device_get(compile_soon(_no_memory, start, brief=True).result()(start))
    direction = compile_soon(_direction, start, state, start, brief=True).result()
    position = start
    value = surface.values(start[None])[0]
    values = [value]
    small_gains = 0
    for number in range(most):
        show(number)
        gradient = surface.slopes(position[None])[0]
        if not np.isfinite(gradient).all():
            return position, False
        step, state = jax.device_get(direction(-gradient, state, position))
        step = step if step @ gradient > 0 else -step
        gain = step @ gradient
        small_gains = small_gains + 1 if gain < tolerance else 0
        if small_gains == 2 or gain == 0:
            return position, True
        if (reached := _climbed(surface, position, value, gradient, step)) is None:
            return position, bool(gain < _STALLED_TOLERANCES * tolerance)
        position, value = reached
        values.append(value)
        if number >= _CREEPING_STEPS and value - values[-_CREEPING_STEPS] < _CREEPING_GAIN:
            return position, True
    return position, False


def finish_by_newton(
    surface: Surface, position: np.ndarray, tolerance: float, show: Callable[[int], None]
) -> tuple[np.ndarray, bool]:
    """Climb to the maximum with the whole curvature at each step, and say whether it converged.

    That is dear, but it does not stall where several coordinates run off to a boundary.
    """
    value = surface.values(position[None])[0]
    for number in range(_MOST_NEWTON_STEPS):
        show(number)
        gradient = surface.slopes(position[None])[0]
        curvature = surface.curvature(position, _CURVATURE_DIFFERENCE * np.eye(len(position)))
        if not np.isfinite(curvature + gradient).all():
            break
        values, vectors = np.linalg.eigh(curvature)
        along = gradient @ vectors / (np.abs(values) + _LEAST_CURVATURE)
        step = vectors @ along.clip(-_LONGEST_STEP, _LONGEST_STEP)
        if step @ gradient < tolerance:
            return position, True
        if (reached := _climbed(surface, position, value, gradient, step)) is None:
            break
        position, value = reached
    return position, False


def _climbed(
    surface: Surface, position: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """A higher position along a step, and its value, if one is found."""
    step = step * min(1, _LONGEST_STEP / np.abs(step).max())
    for _ in range(_BACKTRACKS):
        reached = surface.values((position + step)[None])[0]
        if reached >= value + _SUFFICIENT_SHARE * step @ gradient:
            return position + step, reached
        step = step / _BACKTRACKING
    return None
