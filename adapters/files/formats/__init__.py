"""Networks as other tools write them."""
