"""A simulated feeder. It knows the truth, and the agent never sees it."""
