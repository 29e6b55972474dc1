"""The network, its zones and its power flow."""
