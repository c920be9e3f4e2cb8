"""The features that a component or a kernel may declare that it cannot go with."""

from enum import Enum


class Feature(Enum):
    """What a component may conflict with. Each value is its wording in a refusal and the manual."""

    INTEGRATION = "`solve`, the `collapsed` and `rotated` kernels, or the evidence of `compare`"
    FACTORING = (
        "the `collapsed` and `rotated` kernels, or what else needs a factor of the equations"
    )
    COUPLING = "`couple`"
    SINGLE_PRECISION = "float32"
    SEVERAL_EFFECTS = "several effects in its term, such as those of two traits, or a maternal one"
    SLOPES_OR_MEMBERS = "slopes, members or social effects in its term"
    MEMBERS_OR_DISPERSION = "members, social effects or a dispersion in the genetic term"
    GENETIC_GROUPS = "genetic groups"
    FIXED_GROUPS = "fixed genetic groups"
    MARKERS_OR_MATRIX = "a term's genotypes or matrix"
    RESIDUAL_CLASSES = "residual classes, in place of one residual covariance"
    RESIDUAL_COVARIANCE = (
        "a residual covariance for its trait, which priors.residual.groups removes"
    )
    ROBUST_RESIDUALS = "a `residuals.distribution` other than the normal"
    BEING_THE_RESIDUAL = "the residual's own table of priors"
    NOT_ONE_RELATED_TERM = "a model that has no term with relationships, or several"
    SEVERAL_ANIMALS = "maternal or social effects, genetic slopes, or weights that differ by trait"
    STRUCTURES = "a structured covariance matrix"
    SAMPLED_RELATIONSHIPS = "a relationship with sampled parameters"

    def refusal(self, title: str) -> str:
        """Why a component, which a message calls `title`, cannot be used beside the feature."""
        if self is Feature.INTEGRATION:
            return f"a model with {title} is not Gaussian, so its effects cannot be integrated out"
        return f"{title} cannot go with {self.value}"
