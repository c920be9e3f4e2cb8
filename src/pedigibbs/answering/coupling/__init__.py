"""Studies of convergence by pairs of chains that can meet."""
