"""The maximum and curvature of a smooth function of a few variables that is costly to evaluate."""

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
_BACKTRACKS = 30
_BACKTRACKING = 3
_SUFFICIENT_SHARE = 1e-4
"""A step is taken once it gains this share of what the slope promised (Armijo's rule)."""
_MOST_NEWTON_STEPS = 60
_LEAST_CURVATURE = 1e-6
_DIFFERENCE = 1e-4


def _at_rows(
    function: Callable[[Any, Array], Array], with_gradient: bool, data: Any, positions: Array
) -> Any:
    at = partial(jax.value_and_grad(function, argnums=1) if with_gradient else function, data)
    return (
        jax.vmap(at)(positions)
        if len(positions) > 1
        else jax.tree.map(lambda one: one[None], at(positions[0]))
    )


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
        self._data = on_device(data, jax.local_devices()[0] if batch > 1 else None)
        self.compiled = compile_soon(
            _at_rows, self._data, np.zeros((batch, size)), options=(function, exact)
        )

    def _evaluate(self, positions: np.ndarray) -> Any:
        function = self.compiled.result()
        batches = np.resize(positions, (-(-len(positions) // self._batch), self._batch, self.size))
        with ThreadPoolExecutor(cores()) as pool:
            results = list(
                pool.map(lambda rows: jax.device_get(function(self._data, rows)), batches)
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *results)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The value at each row, with −∞ wherever it is not finite."""
        values = self._evaluate(positions)[0] if self.exact else self._evaluate(positions)
        return np.where(np.isfinite(values), values, -np.inf)

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The gradient at each row."""
        if self.exact:
            return self._evaluate(positions)[1]
        steps = 1e-5 * np.eye(self.size + 1, self.size)
        ahead = self.values((positions[:, None] + steps).reshape(-1, self.size)).reshape(
            len(positions), -1
        )
        with np.errstate(invalid="ignore"):
            return (ahead[:, :-1] - ahead[:, -1:]) / 1e-5

    def curvature(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by differences over ± each row of `steps`."""
        if self.exact:
            ahead, behind = self.slopes(np.vstack([position + steps, position - steps])).reshape(
                2, self.size, -1
            )
            along = (behind - ahead) @ steps.T / 2
        else:
            i, j = np.tril_indices(self.size)
            moves = np.where((i == j)[:, None], steps[i], steps[i] + steps[j])
            values = self.values(np.vstack([position, position + moves, position - moves]))
            along = np.zeros((self.size, self.size))
            along[i, j] = along[j, i] = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
            own = np.diag(along).copy()
            along = (along - own - own[:, None]) / 2 + 1.5 * np.diag(own)
        back = np.linalg.inv(steps)
        return back @ (along + along.T) @ back.T / 2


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
    position, value, small = start, surface.values(start[None])[0], 0
    for number in range(most):
        show(number)
        gradient = surface.slopes(position[None])[0]
        if not np.isfinite(gradient).all():
            return position, False
        step, state = jax.device_get(direction(-gradient, state, position))
        step = step if step @ gradient > 0 else -step
        gain = step @ gradient
        small = small + 1 if gain < tolerance else 0
        if small == 2 or gain == 0:
            return position, True
        if (reached := _climbed(surface, position, value, gradient, step)) is None:
            return position, bool(gain < 1e3 * tolerance)
        position, value = reached
    return position, False


def finish_by_newton(
    surface: Surface, position: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """As `maximise`, with the whole curvature at each step.

    That is dear, but it does not stall where several coordinates run off to a boundary.
    """
    value = surface.values(position[None])[0]
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = surface.slopes(position[None])[0]
        curvature = surface.curvature(position, _DIFFERENCE * np.eye(len(position)))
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
