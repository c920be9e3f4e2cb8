"""Every component that a config can name, on one line each."""

from pedigibbs.modelling.components.covariances.bounded import (
    BetaRatio,
    ScaledInverseChiSquare,
    Uniform,
)
from pedigibbs.modelling.components.covariances.factor_analytic import FactorAnalytic
from pedigibbs.modelling.components.covariances.fixed import Fixed
from pedigibbs.modelling.components.covariances.generalized_wishart import GeneralizedInverseWishart
from pedigibbs.modelling.components.covariances.half_t import HalfT
from pedigibbs.modelling.components.covariances.wishart import InverseWishart, Jeffreys
from pedigibbs.modelling.components.dirichlet_process.process import DirichletProcess
from pedigibbs.modelling.components.dispersion import Dispersion
from pedigibbs.modelling.components.families.binomial import Binomial
from pedigibbs.modelling.components.families.gaussian import Gaussian
from pedigibbs.modelling.components.families.negative_binomial import NegativeBinomial
from pedigibbs.modelling.components.families.poisson import Poisson
from pedigibbs.modelling.components.families.threshold import Binary, Ordinal
from pedigibbs.modelling.components.families.zeros import (
    ExcessZeros,
    HurdlePoisson,
    ZeroInflatedPoisson,
    ZeroPart,
)
from pedigibbs.modelling.components.mixtures.prior import BayesC, BayesR
from pedigibbs.modelling.components.relationships.autoregressive import Autoregressive
from pedigibbs.modelling.components.relationships.dominance import Dominance
from pedigibbs.modelling.components.relationships.of_levels import ByMarkers, Product
from pedigibbs.modelling.components.student_t import StudentT
from pedigibbs.modelling.model.distributions import ResidualDistribution
from pedigibbs.registry import FAMILIES, PRIORS, RELATIONSHIPS, RESIDUAL_DISTRIBUTIONS

FAMILIES.register("gaussian", Gaussian)
FAMILIES.register("binary", Binary)
FAMILIES.register("ordinal", Ordinal)
FAMILIES.register("binomial", Binomial)
FAMILIES.register("poisson", Poisson)
FAMILIES.register("negative_binomial", NegativeBinomial)
FAMILIES.register("hurdle_poisson", HurdlePoisson)
FAMILIES.register("zero_inflated_poisson", ZeroInflatedPoisson)
FAMILIES.register("zero_part", ZeroPart)
FAMILIES.register("excess_zeros", ExcessZeros)
FAMILIES.register("log_variance", Dispersion)

PRIORS.register("half_t", HalfT)
PRIORS.register("inverse_wishart", InverseWishart)
PRIORS.register("scaled_inverse_chi_square", ScaledInverseChiSquare)
PRIORS.register("beta_ratio", BetaRatio)
PRIORS.register("generalized_inverse_wishart", GeneralizedInverseWishart)
PRIORS.register("uniform", Uniform)
PRIORS.register("jeffreys", Jeffreys)
PRIORS.register("fixed", Fixed)
PRIORS.register("dirichlet_process", DirichletProcess)
PRIORS.register("factor_analytic", FactorAnalytic)
PRIORS.register("bayes_c", BayesC)
PRIORS.register("bayes_r", BayesR)

RELATIONSHIPS.register("autoregressive", Autoregressive)
RELATIONSHIPS.register("dominance", Dominance)
RELATIONSHIPS.register("genomic", ByMarkers)
RELATIONSHIPS.register("product", Product)

RESIDUAL_DISTRIBUTIONS.register("normal", ResidualDistribution)
RESIDUAL_DISTRIBUTIONS.register("student_t", StudentT)
