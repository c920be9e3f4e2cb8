"""How a record follows from its latent value. `model/family.py` says what a family offers."""
