// The phase of the agent, or of one incident, as a title and a tone. Nothing is called restored while anyone is off.

export function isAnyoneOff({ unserved_kw: dark, customers_off: customers }) {
  return dark > 0 || customers > 0;
}

export function phaseOf(subject) {
  const { phase, plan, priority_loads_off: vital } = subject;
  const still = vital.length ? "alarm" : "warning";
  const [tone, title] = {
    watching: isAnyoneOff(subject) ? [still, "Customers off"] : ["calm", "Normal"],
    locating: ["alarm", "Locating a fault"],
    planning: ["busy", "Planning"],
    proposed: ["warning", plan?.awaits_approval ? "Awaiting approval" : "Plan advised"],
    switching: ["busy", "Switching"],
    crew: ["warning", "Waiting for a crew"],
    holding: ["alarm", "Holding"],
    restored: isAnyoneOff(subject) ? [still, "Customers still off"] : ["calm", "All supplied"],
  }[phase];
  return { tone, title };
}
