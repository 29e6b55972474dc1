// The top of the page: what the agent is doing, and whether what is shown can be trusted.

import { actionButton, modeSelect, signOut } from "page/actions.js";
import { stepsDone } from "page/choosing.js";
import { mayResumeAll, resumeAll } from "page/confirmations.js";
import { byId, h, redraw } from "page/dom.js";
import { clock, count, kw, sentence } from "page/format.js";
import { showKeys } from "page/keys.js";
import { priorityLoads } from "page/off.js";
import { isAnyoneOff, phaseOf } from "page/phases.js";
import { leftOffKw } from "page/plan.js";
import { mayAct, store } from "page/store.js";

function headline(state) {
  const { phase, plan, mode, reason, incidents, unserved_kw: dark } = state;
  const remaining = plan ? plan.progress.length - stepsDone(plan) : 0;
  const step = plan ? `Step ${plan.progress.length - remaining + 1} of ${plan.progress.length}` : "";
  const otherwise = {
    watching: dark ? "Load is off, with no incident open" : mode === "off" ? "The agent is off" : "No incident",
    locating: "Waiting for lockout and flags",
    switching: step,
    restored: isAnyoneOff(state) ? "The agent has done all it can" : "Switching is complete",
  }[phase];
  const says = {
    switching: remaining && step,
    proposed: plan?.awaits_approval && `${count(remaining, "step")}, leaving ${kw(leftOffKw(incidents[0], plan))} off`,
    restored: otherwise,
  }[phase];
  // One incident's steps or reason would be read as those of the incident on show, which may be another.
  const besides = reason && reason !== incidents[0]?.reason ? `; ${reason}` : "";
  const several = incidents.length > 1 && `${incidents.length} incidents are open${besides}`;
  return { ...phaseOf(state), text: store.network.withNames(several || says || sentence(reason) || otherwise || "") };
}

/** Why the picture is not the field's present state, if it is not. */
function whyNotLive() {
  const { state, isLost } = store;
  if (isLost)
    return state
      ? `No connection to the agent. This is how things stood at ${clock(state.at)}.`
      : "No connection to the agent.";
  const links = Object.values(state?.links ?? { none: true });
  const isBlind =
    !links.some(Boolean) ||
    (state?.switches.size > 0 && [...state.switches.values()].every((one) => one.stale || one.never_heard));
  return isBlind ? "The agent hears nothing from the field. Positions are the last known ones." : "";
}

function drawContact() {
  const { state, session, isLost } = store;
  const doubt = whyNotLive();
  const down = Object.entries(state?.links ?? {})
    .filter(([, isUp]) => !isUp)
    .map(([name]) => `the link ${name} is down`);
  const problems = doubt ? "" : [...(state?.problems ?? []), ...down].map(sentence).join(". ");
  document.body.classList.toggle("not-live", Boolean(doubt));
  byId("alarm").hidden = !doubt && !problems;
  byId("alarm").className = doubt ? "" : "partial";
  redraw(byId("alarm"), [doubt, problems], () => [doubt && h("b", "NOT LIVE"), doubt || problems]);
  byId("contact").textContent = isLost
    ? "Disconnected"
    : !state
      ? "Connecting"
      : doubt
        ? "No field data"
        : `Live ${clock(state.at)}`;
  byId("contact").className = state && !doubt ? "live" : "";
  redraw(byId("user"), session, () =>
    session?.name
      ? [h("bdi", session.name), `, ${session.role} `, h("button.link", { onclick: signOut }, "Sign out")]
      : session && h("span", { title: "To act, make a token with feedermend token add" }, "View only"),
  );
}

export function drawHeader() {
  const { state, isLost } = store;
  drawContact();
  if (!state) return;
  const phase = isLost
    ? { tone: "calm", title: "Unknown", text: `Last seen: ${phaseOf(state).title.toLowerCase()}` }
    : headline(state);
  document.title = `${isLost ? "NOT LIVE" : phase.title} · ${state.network} · feedermend`;
  byId("network").textContent = state.network;
  redraw(byId("phase"), phase, () => [
    h(`b.pill.${phase.tone}`, phase.title),
    h("span", { title: phase.text }, phase.text),
  ]);
  const { unserved_kw: dark, customers_off: customers, priority_loads_off: vital } = state;
  redraw(byId("unserved"), [Math.round(dark), customers, vital], () =>
    isAnyoneOff(state)
      ? [h("b", `${count(customers, "customer")}, ${kw(dark)} off`), priorityLoads(vital, 2)]
      : h("small", "Nobody is off"),
  );
  byId("inhibit").hidden = !state.inhibit;
  redraw(byId("inhibit"), [state.inhibit], () => [
    h("b", "INHIBITED"),
    `SCADA stops all switching, until it lifts this: ${state.inhibit}`,
  ]);
  redraw(byId("controls"), [state.mode, store.session, mayAct(), mayResumeAll(state)], () => [
    mayResumeAll(state) && actionButton("button", "Resume all…", resumeAll),
    h("label", h("small", "Mode"), modeSelect(state.mode)),
    h("button", { "data-key": "keys", onclick: showKeys }, "Keys"),
  ]);
}
