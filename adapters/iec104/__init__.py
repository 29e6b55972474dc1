"""IEC 60870-5-104 over TCP and TLS: the agent's client, and servers for the simulator and for SCADA."""

import logging

# The link says once why a connection ended. The library would log it again, with a traceback.
logging.getLogger("hat.drivers").setLevel(logging.CRITICAL)
