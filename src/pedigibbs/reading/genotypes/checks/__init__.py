"""Quality control of samples and markers."""
