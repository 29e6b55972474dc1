"""The asyncio loop and the solver process: the only I/O in the agent."""
