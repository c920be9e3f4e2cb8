"""Many simulations and fits from one design, on this machine or on Slurm."""
