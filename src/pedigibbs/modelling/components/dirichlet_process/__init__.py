"""The Dirichlet process on a term's whitened effects (van der Merwe and Pretorius 2003).

    u = Tw        wᵢ ~ F        F ~ DP(M, N(0, σ²))

Levels with the same w form a *cluster*, whose value is its *atom*. A chain holds the clusters and
the precision M. `process.py` has the component, and `step.py` lists its moves.
"""
