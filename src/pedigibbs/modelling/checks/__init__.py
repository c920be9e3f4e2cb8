"""What a model is held against before any sampling."""
