"""Where everything goes on the one-line diagram."""
