"""Effects on the residual variance of a Gaussian trait (SanCristobal-Gaudy et al. 1998).

Record i has the residual variance σ² exp(dᵢ), where d is a second linear predictor. Its intercept
is set so that exp(d) has a mean of 1 over the records, which makes σ² their mean variance.
"""

from pedigibbs.modelling.components.dispersion.parts import Dispersion

__all__ = ["Dispersion"]
