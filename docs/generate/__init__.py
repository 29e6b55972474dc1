"""Writes the manual's reference from the code. `make reference` runs it, and it is not installed."""
