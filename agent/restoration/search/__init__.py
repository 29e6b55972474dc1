"""The best plan so far, and the searches over end states that need no solver."""
