"""Every phase of the agent, and every way from one to another."""

from typing import Literal

Phase = Literal[
    "watching",  # no incident is open
    "locating",  # a device has opened; waiting for lockout and flags
    "planning",  # waiting for the planner
    "proposed",  # a plan is shown, as advice or for approval
    "switching",  # carrying out a plan, one command at a time
    "crew",  # the remote stage is done; following the crew
    "holding",  # commanding nothing, for a stated reason
    "restored",  # all that can be restored is; watching for overload until the return to normal
]
Trigger = Literal["trip", "plan", "offer", "release", "hand_over", "hold", "finish", "close"]

# A trip, a reason to hold and the end of the incident interrupt whatever is under way.
_ALWAYS: dict[Trigger, Phase] = {"trip": "locating", "hold": "holding", "close": "watching"}
# Where a plan in hand leads.
_WITH_PLAN: dict[Trigger, Phase] = {
    "offer": "proposed",
    "release": "switching",
    "hand_over": "crew",
    "finish": "restored",
}

TRANSITIONS: dict[Phase, dict[Trigger, Phase]] = {
    "watching": {**_ALWAYS, "plan": "planning"},
    "locating": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "planning": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "proposed": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "switching": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "crew": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "holding": {**_ALWAYS, **_WITH_PLAN, "plan": "planning"},
    "restored": {**_ALWAYS, "finish": "restored", "plan": "planning"},
}

COMMANDING: frozenset[Phase] = frozenset({"planning", "switching"})
"""The only phases in which a device is operated. While planning, only by steps that every plan shares."""
RESETTING: frozenset[Phase] = frozenset({"watching", "crew", "restored"})
"""Those in which latched flags are reset."""
AT_REST: frozenset[Phase] = frozenset({"watching", "proposed", "crew", "holding", "restored"})
"""Those that may last for ever."""
