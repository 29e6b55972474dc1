"""DNP3 over TCP and TLS: the agent's master, and outstations for the simulator and for SCADA."""

import logging

# The link counts each bad frame, and says once that a station is silent. The library would log every one.
logging.getLogger("py1815").setLevel(logging.CRITICAL)
