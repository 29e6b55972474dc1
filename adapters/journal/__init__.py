"""The SQLite record of every input, decision and command."""
