"""What a step reports beside its new state."""

from pedigibbs.model.model import Effects
from pedigibbs.numerics.trees import Array, pytree


@pytree
class Info:
    """By-products of one step.

    Attributes:
        expected: The conditional means of the effects, whose average is the Rao-Blackwell estimate.
        scatters: The sums of squares and products behind each covariance matrix.
        statistics: Diagnostics of the step, such as whether a proposal was accepted.
        parameters: Unknowns other than effects and covariances, by their reported names.
        weights: Each record's weight under Student-t residuals.
    """

    expected: Effects
    scatters: tuple[Array, ...]
    statistics: dict[str, Array]
    parameters: dict[str, Array]
    weights: Array | None = None
