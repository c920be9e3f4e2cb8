"""The draw of all effects given the covariances. `update.py` lists its steps."""
