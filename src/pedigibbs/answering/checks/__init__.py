"""Whether a model fits, leans on its priors, predicts, and beats another."""
