"""From a finished run to summaries, densities and tables in the units of the records."""
