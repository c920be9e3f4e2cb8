"""Other programs' set-ups as configs, and runs in their layouts."""
