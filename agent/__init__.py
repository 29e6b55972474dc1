"""The decisions. Imports none of the other packages."""
