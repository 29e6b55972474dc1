"""MQTT: the link of the agent, the side of simulated devices, and the embedded broker."""
