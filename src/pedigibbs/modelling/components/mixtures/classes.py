"""What one marker's records say of its class, with its effect integrated out.

If the log likelihood of its effect α is rα − cα² / 2, a class of variance v has the *evidence*

    log ∫ = (r² v / (1 + cv) − log(1 + cv)) / 2,

which is a straight line in r². So with its noise drawn beforehand, a marker leaves class 0 exactly
if r² passes a threshold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import logsumexp

from pedigibbs.modelling.components.mixtures.dosages import BASE, MARKER
from pedigibbs.numerics.trees import Array

_NEVER = -1e30
"""The log chance of a class that a row cannot have. It is finite, so that differences are too."""


def class_variances(shares: Array, relative: Array, variance: Array) -> Array:
    """The variance of an effect in each class, σ² vₖ / Σ πₗvₗ."""
    return variance * relative / (shares @ relative)


class Classes(NamedTuple):
    """For each class and marker, log(chance × evidence) = `intercepts` + `slopes` r².

    Twice a slope is also the effect's conditional variance in that class.
    """

    intercepts: Array
    slopes: Array

    @staticmethod
    def of(
        shares: Array, relative: Array, variance: Array, information: Array, kinds: Array
    ) -> "Classes":
        """At some shares and σ². The base is always normal, and padding is always in class 0."""
        number = jnp.arange(len(shares))[:, None]
        kinds = kinds.reshape(1, -1)
        of_others = jnp.where(number == (kinds == BASE), 0, _NEVER)
        log_chances = jnp.where(kinds == MARKER, jnp.log(shares)[:, None], of_others)
        of_markers = class_variances(shares, relative, variance)[:, None]
        variances = jnp.where(kinds == MARKER, of_markers, variance * (number > 0))
        shrinking = 1 + information.reshape(1, -1) * variances
        intercepts = log_chances.astype("float32") - jnp.log(shrinking.astype("float32")) / 2
        return Classes(intercepts, (variances / shrinking / 2).astype("float32"))

    def log_marginals(self, right: Array) -> Array:
        """Each marker's log evidence, over all classes, given its r."""
        return logsumexp(self.intercepts + self.slopes * right[None] ** 2, axis=0)

    def thresholds(self) -> Array:
        """The r² above which some class beats class 0."""
        return ((self.intercepts[:1] - self.intercepts[1:]) / self.slopes[1:]).min(axis=0)
