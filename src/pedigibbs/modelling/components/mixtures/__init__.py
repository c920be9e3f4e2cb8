"""Mixture priors on marker effects: BayesCπ (Habier et al. 2011) and BayesR (Erbe et al. 2012).

A genetic effect is u = Mα, with a pedigree's parts added as in `relationships/marker_space.py`. M
has the scaled dosages, so that MM′ is G. Marker j is in class k with the chance πₖ, and then

    αⱼ ~ N(0, σ² vₖ / Σ πₗvₗ),        with v₀ = 0.

So u has the covariance σ²G whatever π is, and σ² takes the prior of a genetic variance.
"""
