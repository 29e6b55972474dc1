"""The simulator's truth as JSON, for people and tests. The agent never reads it."""

from typing import Any

from .feeder import SimulatedFeeder


def truth(feeder: SimulatedFeeder) -> dict[str, Any]:
    done = [(operation.at, operation.step) for operation in feeder.operations]
    sequence = [
        {
            step.device.kind: step.device.id,
            "action": step.action,
            **{
                name: value for name, value in (vars(step.setting) if step.setting else {}).items() if value is not None
            },
            "ts": round(at, 3),
        }
        for at, step in done
    ]
    return {
        "network": feeder.grid.name,
        "ts": round(feeder.now, 3),
        "faults": feeder.faults,
        "open": [name for name in feeder.grid.switches if name in feeder.state.opened],
        "dark_buses": feeder.dark_buses(),
        "unserved_kw": round(feeder.unserved_kw(), 3),
        "steps": [{"switch": step.device.id, "action": step.action} for _, step in done if not step.setting],
        "sequence": sequence,
        "refused": sum(feeder.counts[kind] for kind in ("refused", "rating_refused", "expired")),
        "counts": dict(sorted(feeder.counts.items())),
        "unsafe": feeder.checker.unsafe,
        "violations": [str(violation) for violation in feeder.checker.violations],
    }
