"""Unbalanced networks, phase by phase. Begin at `conductors.py`, then `solver.py`."""
