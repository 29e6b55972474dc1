"""What a fault-current indicator can say about one trip."""

from typing import Literal

Flag = Literal["forward", "set", "reverse", "clear", "old", "missing", "silent"]
"""
forward  fault current flowed through it away from the source
set      fault current flowed through it, and it gives no direction
reverse  fault current flowed through it towards the source
clear    it has reported since the trip, with no flag
old      its flag was latched before this fault, or was reset during it
missing  it has no indicator, or reports none
silent   it has not reported since the trip
"""
