"""What DNP3, IEC 104 and Sparkplug share: stations that hold addressed points, and report them by exception.

    protocol ─▶ Station (the last value of each point) ─▶ Reporter (one for each device) ─▶ the agent

A protocol subclasses `Station` and `Channel` for the agent's end, and serves a `ServedStation` for the other.
"""
