// The actions on incidents that need an operator's word. Each is sent for just what its question showed.

import { act, confirmed, simulate, toast } from "page/actions.js";
import { h } from "page/dom.js";
import { faultPlaces, faultTitle } from "page/incident.js";
import { store } from "page/store.js";

/** All that an operator's word rests on. A merge, a new fault or a new hold changes it. */
export function groundsOf({ id, feeders, faults, needs_resume: isStopped, reason, no_permit: noPermit }) {
  return [id, feeders, faults.map((fault) => [fault.at, fault.places]), isStopped && reason, noPermit];
}

function described(incident, faults) {
  return h(
    "div.concerned",
    h("b", "Incident ", h("code", incident.id), `, on ${store.network.feedersNamed(incident.feeders)}`),
    faults.map((fault) => h("p", faultTitle(fault), " ", h("small", faultPlaces(fault)))),
    incident.no_permit && h("p.doubt", `No permit: ${incident.no_permit}`),
  );
}

/** Whether the operator said yes, and the incidents in `scope` are still as they were shown. */
async function vouched(shown, scope, title, body, yes) {
  if (!(await confirmed(title, body, yes))) return false;
  const grounds = (incidents) =>
    incidents
      .map((incident) => JSON.stringify(groundsOf(incident)))
      .sort()
      .join();
  if (store.state && grounds(store.state.incidents.filter(scope)) === grounds(shown)) return true;
  toast("Nothing was sent: things changed while you were being asked. Look again.", true);
  return false;
}

function vouchedFor(incident, title, text, yes, faults = incident.faults) {
  return vouched([incident], ({ id }) => id === incident.id, title, [described(incident, faults), h("p", text)], yes);
}

/** With `steps`, only that many. An approval grants a permit, so where there is none it asks first. */
export async function approve(incident, { steps, alternative }) {
  const text = "Approving grants a new permit to energise. You vouch that nobody is on the line.";
  const title = `Approve ${steps ? "the next step" : "the plan"} with no permit?`;
  if (incident.no_permit && !(await vouchedFor(incident, title, text, "Nobody is on the line"))) return;
  act("approve", { plan_id: incident.plan.id, steps, alternative, revision: incident.revision });
}

/** For a step at a switch that does not report. The agent then plans on this word. */
export async function tickOff(incident, step) {
  const position = step.action === "open" ? "open" : "closed";
  const title = `Is ${store.network.titleOf({ kind: "switch", id: step.switch })} ${position}?`;
  const text = "It does not report, so the agent takes your word. Give it only once the crew has confirmed the step.";
  if (await vouchedFor(incident, title, text, `It is ${position}`))
    act(`mark_${position}`, { switch: step.switch }, `Ticked off: ${step.text}`);
}

export async function reject(incident) {
  const { id } = incident.plan;
  const text = "This incident then holds, with no permit, until an operator resumes it. The others go on.";
  if (await vouchedFor(incident, `Reject plan ${id}?`, text, "Reject")) act("reject", { plan_id: id }, "Plan rejected");
}

export async function resume(incident) {
  const text = "Resuming grants this incident a new permit to energise. You vouch that nobody is on the line.";
  if (await vouchedFor(incident, "Resume this incident?", text, "Nobody is on the line"))
    act("resume", { incident: incident.id, revision: incident.revision }, `Resumed incident ${incident.id}`);
}

/** Not while only some incidents are stopped: each of those is resumed by itself. */
export function mayResumeAll({ abort }) {
  return Boolean(abort);
}

export async function resumeAll() {
  const { incidents } = store.state;
  const permits = "An incident that had a permit at the abort gets a new one. You vouch that nobody is on its lines.";
  const body = [
    incidents.map((incident) => described(incident, incident.faults)),
    h("p", `This lifts every abort, on every feeder. ${incidents.length ? permits : "No incident is open."}`),
  ];
  const yes = incidents.length ? "Nobody is on the lines" : "Resume";
  if (await vouched(incidents, () => true, "Resume everything?", body, yes)) act("resume", {}, "Resumed everything");
}

/** With a `feeder`, only the faults on it are declared repaired. */
export async function returnToNormal(incident, feeder) {
  const { simulator } = store.session;
  const faults = incident.faults.filter((fault) => !feeder || fault.feeders.includes(feeder));
  const word = simulator
    ? "The simulated faults named here are repaired first. The agent then plans the way back."
    : "You vouch that the faults named here are repaired and every crew is clear. The faulted zones will be energised.";
  const text = feeder ? `${word} The incident's other faults stay isolated.` : word;
  const title = `Return ${feeder ? `feeder ${feeder}` : "this incident"} to normal?`;
  const yes = simulator ? "Repair and return" : "Repaired and clear";
  if (!(await vouchedFor(incident, title, text, yes, faults))) return;
  for (const place of simulator ? faults.flatMap((fault) => fault.places) : []) {
    if (!(await simulate({ do: "repair", place }))) return;
  }
  const scope = { incident: incident.id, feeder, revision: incident.revision };
  act("return_to_normal", scope, "Planning the return to normal");
}
