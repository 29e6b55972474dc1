"""In what order: interlocks and the sequence search."""
