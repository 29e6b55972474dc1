"""The operator's console: its HTTP API, its page, and the reports that share its pictures."""
