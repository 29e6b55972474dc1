"""The real agent against the simulator in virtual time, with failures drawn from a seed."""
