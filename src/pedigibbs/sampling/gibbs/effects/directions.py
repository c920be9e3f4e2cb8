"""The length of a move along given directions, some part of which falls on the fixed effects."""

from pedigibbs.numerics.dense import gaussian_step
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import Current, Given
from pedigibbs.sampling.gibbs.fixed_priors import FixedPriors


def draw_step(
    key: Array,
    information: Array,
    gradient: Array,
    on_fixed: Array,
    trait: int,
    current: Current,
    given: Given,
) -> Array:
    """Draws the step s of a move that takes the trait's fixed effects from b to b + F′s.

    F is `on_fixed`. The information C and gradient g leave out the prior on b, of precision P:

        s ~ N((C + FPF′)⁻¹(g − FP(b − its prior mean)), (C + FPF′)⁻¹)
    """
    priors = FixedPriors.of(given.model, given.covariances, current.unknowns).traits
    if trait in priors:
        columns = on_fixed.shape[1]
        pulls = priors[trait].times(on_fixed)
        information += pulls @ on_fixed.T
        gradient -= on_fixed @ priors[trait].pull(current.fixed[:columns, trait])
    return gaussian_step(information, gradient, noise(key, gradient.shape, gradient.dtype))
