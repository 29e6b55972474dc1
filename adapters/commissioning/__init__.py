"""Bringing a site into service: starter files, and a check of its devices against the model."""
