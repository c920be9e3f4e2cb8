"""From draws to answers: summaries, densities, plots and the report."""
