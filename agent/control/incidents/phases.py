"""Every phase of an incident, and every way from one to another.

An incident opens in `locating`. Each time the agent thinks, `transitions.py` finds what has become true of it,
and this table says where that leads. Anything that it does not list is an error. So a device is operated only after
`planning` has checked the plan against the field: no trip, hold or finished plan leads straight back to `switching`.
"""

from typing import Literal

Phase = Literal[
    "watching",  # no incident is open
    "locating",  # a device has opened; waiting for lockout and flags
    "planning",  # waiting for the planner, or checking the plan in hand
    "proposed",  # a plan is shown, as advice or for approval
    "switching",  # carrying out a plan, one command at a time
    "crew",  # the remote stage is done; following the crew
    "holding",  # commanding nothing, for a stated reason
    "restored",  # all that can be restored is; watching for overload until the return to normal
]
Trigger = Literal["trip", "plan", "offer", "release", "hand_over", "hold", "finish", "close"]

TRANSITIONS: dict[Phase, dict[Trigger, Phase]] = {
    "locating": {"plan": "planning", "hold": "holding", "close": "watching"},
    "planning": {
        "offer": "proposed",
        "release": "switching",
        "hand_over": "crew",
        "finish": "restored",
        "trip": "locating",
        "hold": "holding",
        "close": "watching",
    },
    "proposed": {"plan": "planning", "trip": "locating", "hold": "holding", "close": "watching"},
    "switching": {"plan": "planning", "trip": "locating", "hold": "holding", "close": "watching"},
    "crew": {"plan": "planning", "trip": "locating", "hold": "holding", "close": "watching"},
    "restored": {"plan": "planning", "trip": "locating", "hold": "holding", "close": "watching"},
    "holding": {"plan": "planning", "trip": "locating", "close": "watching"},
    "watching": {},
}

COMMANDING: frozenset[Phase] = frozenset({"planning", "switching"})
"""The only phases in which a device is operated. While planning, only by steps that every plan shares."""
ADVICE_ONLY, AWAITS_APPROVAL = "the plan is advice only", "the plan awaits approval"
"""The reasons for `proposed` where the mode alone is the cause. Any other means that a permit is missing."""

AT_REST: frozenset[Phase] = frozenset({"watching", "proposed", "crew", "holding", "restored"})
"""Those that may last for ever."""
BY_URGENCY: tuple[Phase, ...] = (
    *("holding", "proposed", "crew", "switching"),
    *("planning", "locating", "restored", "watching"),
)
"""What needs a person comes first."""
