"""The driver: chains, devices, stopping, checkpoints and the run folder."""
