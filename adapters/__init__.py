"""The agent's links to the outside: MQTT, Modbus, files, the journal and the console."""
