"""Pairs of coupled chains, advanced together under `vmap`.

Both chains of a pair take the same random numbers. Under the collapsed kernel they meet when both
accept one proposal. Under the Gibbs kernel they only draw closer, so once they are close, each
Gaussian or Wishart draw is tied: the first chain's value is offered to the second as a Metropolis
proposal. Either way each chain alone has exactly the law of an uncoupled one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.machine.compiling import compile_soon, on_device
from pedigibbs.machine.display import Show, show_nothing
from pedigibbs.numerics.draws import Choose, select
from pedigibbs.numerics.generator import round_key
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.kernel import Kernel
from pedigibbs.sampling.runs.batching import Call, Workers, over_chains
from pedigibbs.sampling.runs.dispatch import all_chains

_PAIR = "pair"
_CLOSE = 0.02
"""The distance at which ties are tried. A tie that fails throws the chains apart again."""
_SAME = 1e-8
"""Chains that hold the same draws differ by rounding only."""
_CHUNK = 50


def tied(attempt: Array) -> Choose:
    """The `Choose` of a chain of a pair: common random numbers, or a tie if `attempt`."""

    def choose(
        key: Array,
        draw: Callable[[Array], Any],
        log_density: Callable[[Any], Array],
        exactly: bool = False,
    ) -> Any:
        follows = (attempt | exactly) & (lax.axis_index(_PAIR) == 1)
        # As the state of a Metropolis step, the follower's value must be independent of the offer.
        drawn = draw(jax.random.fold_in(key, follows.astype(jnp.uint32)))
        both = lax.all_gather(drawn, _PAIR)
        of_offer, of_followers = jax.vmap(log_density)(both)
        to_leader, to_follower = lax.all_gather(of_offer - of_followers, _PAIR)
        taken = follows & accepts(jax.random.fold_in(key, 2), to_follower - to_leader)
        return select(taken, jax.tree.map(lambda values: values[0], both), drawn)

    return choose


def _distance(kernel: Kernel, pair: Any) -> Array:
    """About how many conditional standard deviations lie between two chains."""
    effects = jax.vmap(lambda state: state.effects.flat())(pair)
    covariances = [
        covariance * effects.shape[1] ** 0.5 / jnp.abs(covariance[0]).max()
        for covariance in pair.covariances
    ]
    parts = [effects, *covariances, *kernel.hidden(pair)]
    return jnp.sqrt(sum(((part[0] - part[1]) ** 2).sum() for part in parts))


class Stage(NamedTuple):
    """Some rounds of a study. With `exact`, pairs try to meet; otherwise only to agree."""

    seed: Array
    first_round: Array
    rounds: Array
    exact: Array
    tolerances: tuple[Array, ...]


def advance_pairs(
    kernel: Kernel, plan: Any, pairs: Any, numbers: Array, stage: Stage
) -> tuple[Any, Array]:
    """Advance states of shape (pairs, 2, …). Also gives the first round of success, or 0."""

    def succeeded(pair: Any) -> Array:
        limits = zip(pair.covariances, stage.tolerances, strict=True)
        within = [(jnp.abs(both[0] - both[1]) <= limit).all() for both, limit in limits]
        agree = jnp.stack(within).all()
        return jnp.where(stage.exact, _distance(kernel, pair) < _SAME, agree)

    def run(pair: Any, number: Array) -> tuple[Any, Array]:
        def body(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            pair, first = carry
            key = round_key(stage.seed, number, stage.first_round + index)
            choose = tied(stage.exact & (_distance(kernel, pair) < _CLOSE))
            pair = jax.vmap(
                lambda state: kernel.step(key, state, plan, choose)[0], axis_name=_PAIR
            )(pair)
            is_first = succeeded(pair) & (first == 0)
            return pair, jnp.where(is_first, stage.first_round + index + 1, first)

        return lax.fori_loop(jnp.int32(0), stage.rounds, body, (pair, jnp.int32(0)))

    return over_chains(run, pairs, numbers)


class _Batch(NamedTuple):
    """The states of the pairs that share a call, and their numbers in the study."""

    pairs: Any
    numbers: np.ndarray


@dataclass(frozen=True)
class Coupler:
    """Runs pairs in batches on every worker. `tolerances` are packed, and in the model's units."""

    kernel: Kernel
    plan: Any
    seed: int
    tolerances: tuple[np.ndarray, ...]
    batch: int
    show: Show = show_nothing
    workers: Workers = field(default_factory=Workers)

    def _batched(self, pairs: Any, numbers: np.ndarray) -> list[_Batch]:
        """Cut the pairs into batches. The last is filled up with copies of the last pair."""
        batches = []
        for start in range(0, len(numbers), self.batch):
            rows = np.arange(start, start + self.batch).clip(max=len(numbers) - 1)
            batches.append(_Batch(_rows(pairs, rows), numbers[rows].astype(np.int32)))
        return batches

    def _advance(
        self, batches: list[_Batch], first_round: int, rounds: int, exact: bool
    ) -> tuple[list[_Batch], np.ndarray]:
        """`advance_pairs` for each batch. The states stay on their devices."""
        seed, first, count = np.array([self.seed, first_round, rounds], np.int32)
        stage = Stage(seed, first, count, np.bool_(exact), self.tolerances)

        def work(batch: _Batch, device: Any, plan: Any) -> tuple[_Batch, np.ndarray]:
            arguments = plan, on_device(batch.pairs, device), batch.numbers, stage
            compiled = compile_soon(advance_pairs, *arguments, options=(self.kernel,)).result()
            pairs, successes = compiled(*arguments)
            return batch._replace(pairs=pairs), np.asarray(successes)

        calls = [Call("plan", lambda: self.plan, partial(work, batch)) for batch in batches]
        advanced, successes = zip(*self.workers.run(calls), strict=True)
        return list(advanced), np.concatenate(successes)

    def advance(
        self, pairs: Any, numbers: np.ndarray, first_round: int, rounds: int, exact: bool
    ) -> tuple[Any, np.ndarray]:
        """`advance_pairs` for any number of pairs, from and to the host."""
        batches = self._batched(pairs, numbers)
        batches, successes = self._advance(batches, first_round, rounds, exact)
        return _fetched(batches, np.arange(len(numbers))), successes[: len(numbers)]

    def first_successes(
        self, pairs: Any, numbers: np.ndarray, first_round: int, most: int, exact: bool
    ) -> np.ndarray:
        """The round at which each pair first agreed, or met. NaN if not after `most` more.

        Pairs that are done run on with the others, until leaving them out saves a whole batch.
        """
        times = np.full(len(numbers), np.nan)
        running = np.arange(len(numbers))
        batches = self._batched(pairs, numbers)
        done = 0
        while (waiting := np.flatnonzero(np.isnan(times[running]))).size and done < most:
            self.show("meeting" if exact else "agreeing", len(numbers) - len(waiting), len(numbers))
            if len(waiting) <= (len(batches) - 1) * self.batch:
                running = running[waiting]
                batches = self._batched(_fetched(batches, waiting), numbers[running])
            rounds = min(max(done // 2, 2), _CHUNK, most - done)
            batches, successes = self._advance(batches, first_round + done, rounds, exact)
            successes = successes[: len(running)]
            times[running] = np.fmin(times[running], np.where(successes, successes, np.nan))
            done += rounds
        return times

    def meeting_times(self, pairs: Any, numbers: np.ndarray, lag: int, most: int) -> np.ndarray:
        """τ for each pair, when its first chain is `lag` rounds ahead (Biswas et al. 2019)."""
        batches = self._batched(pairs, numbers)
        for done in range(0, lag, _CHUNK):
            self.show("lagging", done, lag)
            batches, _ = self._advance(batches, done, min(_CHUNK, lag - done), exact=False)
        ahead = _fetched(batches, np.arange(len(numbers)))
        lagged = jax.tree.map(
            lambda one, other: np.stack([one[:, 0], other[:, 1]], axis=1), ahead, pairs
        )
        return self.first_successes(lagged, numbers, lag, most, exact=True)


def _fetched(batches: list[_Batch], rows: np.ndarray) -> Any:
    """Some pairs of all the batches, on the host."""
    return _rows(all_chains([batch.pairs for batch in batches]), rows)


def _rows(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
