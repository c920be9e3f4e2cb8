"""Parts of a model that a round treats apart, which leaves a smaller model for all its updates."""
