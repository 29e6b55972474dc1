"""Modbus TCP and RTU: point maps, the link of the agent, and servers for simulated devices."""

import logging

# The link says once that a device is silent. pymodbus would say it at every poll, with a dump of frames.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)
