"""The network's state and loads from its measurements."""
