"""Which switches end up open: bounds, search and the optimisation models."""
