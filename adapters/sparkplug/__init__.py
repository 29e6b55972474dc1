"""Sparkplug B 3.0 over MQTT: the agent as a host application, and edge nodes for the simulator."""
