"""Past events run through the agent again: journals, SCADA logs and fault records."""
