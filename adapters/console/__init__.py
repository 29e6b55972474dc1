"""The operator's console: its HTTP API and its page."""
