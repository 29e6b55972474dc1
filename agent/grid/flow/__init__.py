"""Power flows, one state at a time or in batches, and the limits that they are held to."""
