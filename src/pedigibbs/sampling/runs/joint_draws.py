"""Whole draws of every unknown, which a run does not keep. Its chains run on for them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pedigibbs.numerics.trees import unpadded
from pedigibbs.sampling.runs.dispatch import Dispatcher, Request, all_chains
from pedigibbs.sampling.runs.engine import Chunk, Engine
from pedigibbs.sampling.runs.progress import Progress
from pedigibbs.sampling.runs.traces import Arrays, at_draw

_SHARE_OF_THE_RUN = 0.05


class JointDraw(NamedTuple):
    """One draw in the model's units: the flat `effects`, and a `trace` without chains and draws."""

    effects: np.ndarray
    trace: Arrays


def joint_draws(
    engine: Engine, progress: Progress, count: int, gap: int | None = None
) -> Iterator[JointDraw]:
    """Draws from the rounds that follow a finished run, which is left as it was.

    They are a `gap` of rounds apart. By default they add only a little to the run's time.
    """
    model, settings = engine.problem.model, engine.settings
    batches = engine.in_batches(engine.restored(progress.states))
    like = model.effects_from(np.zeros(model.size))
    rounds = progress.draws * settings.thin
    turns = -(-count // settings.chains)
    gap = gap or max(int(_SHARE_OF_THE_RUN * rounds / turns), 1)
    dispatcher = Dispatcher()
    dispatcher.compile(engine)
    for turn in range(turns):
        first_round = progress.warmup + rounds + turn * gap
        chunk = Chunk(first_round, first_draw=0, draws=1, thin=gap, kept=False)
        (result,) = dispatcher.run([Request(engine, batches, {}, chunk)])
        batches, _, trace = result()
        padded = all_chains([states.effects for states in batches])
        for chain in range(min(settings.chains, count - turn * settings.chains)):
            effects = unpadded(at_draw(padded, chain), like)
            yield JointDraw(effects.flat(), at_draw(trace, (chain, 0)))
