"""Studies made of many chains or many runs: couplings, simulations and sweeps."""
