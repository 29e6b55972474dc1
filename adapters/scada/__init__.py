"""Towards SCADA: the agent as an outstation, with a short list of points."""
