"""All that knows how earlier releases stored their runs and read their inputs.

Versions 0.1 and 0.2 wrote format 1, and version 0.3 wrote format 2. `configs.py` gives such a run
the model that it began with, and `checkpoints.py` puts its chains in today's layout.
"""

FORMAT = 3
"""The format of `run.json` and of checkpoints, as they are written today."""
FIRST_FORMAT = "first_format"
"""The key of `run.json` that says in which format a run or a sweep began."""
