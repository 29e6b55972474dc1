"""The shipped networks and measurements."""
