"""The updates of latent values, with the parameters that those would pin."""
