"""From end states to a plan: its remote, timed and crew stages, each checked and explained."""
