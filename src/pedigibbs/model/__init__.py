"""The general mixed model: its design, its priors and the names of its parameters."""
