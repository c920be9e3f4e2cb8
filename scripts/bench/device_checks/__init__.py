"""The stages of device.py. This process never starts JAX, which would hold the device."""
