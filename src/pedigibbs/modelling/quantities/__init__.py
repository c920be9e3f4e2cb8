"""What is worked out from the parameters at every draw."""
