"""The moves that interweave. Each but `recentre.py` fulfils `contract.py`."""
