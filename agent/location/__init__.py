"""From fault-current flags to the faulted zone."""
