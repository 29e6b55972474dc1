"""The register of protocols, and what they share."""
