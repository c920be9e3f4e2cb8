"""The model as kernels read it, and the contract of each kind of component.

A record's latent value is a sum of terms, a term is loadings times effects, and its effects are
N(0, Σ ⊗ K). A model is an immutable pytree of arrays, which knows nothing of files.
"""
