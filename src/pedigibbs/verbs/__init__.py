"""One function for each command. `pedigibbs` exports them all."""
