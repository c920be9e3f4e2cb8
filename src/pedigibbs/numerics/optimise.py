"""The maximum and curvature of a smooth function of a few variables that is costly to evaluate."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

from pedigibbs.machine.compiling import compile_soon, cores, on_device
from pedigibbs.numerics.trees import Array

_MEMORY = 30
_LEVEL_STEPS = 2
_SLOPE_DIFFERENCE = 1e-5
_MOST_STEPS = 300
_BATCHES_A_CALL = 16
"""A small model takes less time to evaluate than a call does to start."""


def _at_rows(
    function: Callable[[Any, Array], Array],
    with_gradient: bool,
    data: Any,
    batches: Array,
    count: Array,
) -> Any:
    """The results at the first `count` of some batches of positions, and zeros for the others."""
    if with_gradient:
        function = jax.value_and_grad(function, argnums=1)

    @jax.jit
    def at(positions: Array) -> Any:
        if len(positions) > 1:
            return jax.vmap(partial(function, data))(positions)
        return jax.tree.map(lambda one: one[None], function(data, positions[0]))

    def add(turn: Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, new: rows.at[turn].set(new), results, at(batches[turn]))

    like = jax.eval_shape(at, batches[0])
    zeros = jax.tree.map(lambda one: jnp.zeros((len(batches), *one.shape), one.dtype), like)
    return lax.fori_loop(0, count, add, zeros)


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
        like = self._data, np.zeros((_BATCHES_A_CALL, batch, size)), np.int32(0)
        self.compiled = compile_soon(_at_rows, *like, options=(function, exact))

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
        calls = min(cores() * math.ceil(count / _BATCHES_A_CALL / cores()), count)

        def at(some: np.ndarray) -> Any:
            filled = np.resize(some, (_BATCHES_A_CALL, self._batch, self.size))
            results = jax.device_get(function(self._data, filled, np.int32(len(some))))
            return jax.tree.map(lambda rows: np.concatenate(rows[: len(some)]), results)

        with ThreadPoolExecutor(cores()) as pool:
            results = list(pool.map(at, np.array_split(batches, calls)))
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


def maximise(surface: Surface, start: np.ndarray, tolerance: float) -> np.ndarray:
    """Climb by SciPy's L-BFGS, until two steps together gain less than a `tolerance`."""
    at_start = surface.values(start[None])[0]
    values = [at_start]

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = surface.slopes(position[None])[0]
        value = surface.values(position[None])[0]
        if not np.isfinite(value + gradient.sum()):  # The line search then turns back.
            return 1.0, np.zeros_like(position)
        return at_start - value, -gradient

    def stop_if_level(intermediate_result: optimize.OptimizeResult) -> None:
        values.append(at_start - intermediate_result.fun)
        if len(values) > _LEVEL_STEPS and values[-1] - values[-1 - _LEVEL_STEPS] < tolerance:
            raise StopIteration

    options = {"maxcor": _MEMORY, "maxiter": _MOST_STEPS}
    return optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", callback=stop_if_level, options=options
    ).x
