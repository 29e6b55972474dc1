"""What a request allows, and whether an end state holds."""
