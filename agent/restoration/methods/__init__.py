"""The ways to choose an end state. Each feeds one `Incumbent`, so every answer gets the same checks."""
