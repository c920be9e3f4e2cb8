"""From breeding values to a decision: an index, optimum contributions, and matings."""
