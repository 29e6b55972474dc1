// The top of the page: what the agent is doing, and whether what is shown can be trusted.

import { act, modeSelect, signOut } from "./actions.js";
import { byId, h, redraw } from "./dom.js";
import { clock, count, kw, sentence } from "./format.js";
import { mayAct, store } from "./store.js";

function phaseOf({ phase, plan, mode, reason, unserved_kw: dark }) {
  const remaining = plan ? plan.progress.filter((progress) => progress !== "done").length : 0;
  const step = plan ? `Step ${plan.progress.length - remaining + 1} of ${plan.progress.length}` : "";
  const [tone, title, otherwise] = {
    watching: dark
      ? ["warning", "Watching", "Load is dark, with no incident open"]
      : ["calm", "Normal", mode === "off" ? "The agent is off" : "No incident"],
    locating: ["alarm", "Locating a fault", "Waiting for lockout and flags"],
    planning: ["alarm", "Planning", ""],
    proposed: ["warning", plan?.awaits_approval ? "Awaiting approval" : "Plan advised", ""],
    switching: ["busy", "Switching", step],
    crew: ["warning", "Waiting for a crew", ""],
    holding: ["alarm", "Holding", ""],
    restored: ["good", "Restored", "Switching is complete"],
  }[phase];
  const says = {
    switching: remaining && step,
    proposed: plan?.awaits_approval && `${count(remaining, "step")}, leaving ${kw(plan.unserved_kw)} unserved`,
    restored: dark && reason ? `${kw(dark)} stays dark: ${reason}` : otherwise,
  }[phase];
  return { tone, title, text: says || sentence(reason) || otherwise };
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

/** The one action that stays on with no connection: it is always safe, and might get through. */
function abortButton() {
  const onclick = () => act("abort", {}, "Aborted. Nothing more is commanded until you resume.");
  const disabled = store.session.role !== "operator";
  return h("button.stop", { "data-key": "abort", title: "Stop before the next command", disabled, onclick }, "Abort");
}

export function drawHeader() {
  const { state, isLost } = store;
  drawContact();
  if (!state) return;
  const phase = isLost
    ? { tone: "calm", title: "Unknown", text: `Last seen: ${phaseOf(state).title.toLowerCase()}` }
    : phaseOf(state);
  document.title = `${isLost ? "NOT LIVE" : phase.title} · ${state.network} · feedermend`;
  byId("network").textContent = state.network;
  redraw(byId("phase"), phase, () => [
    h(`b.pill.${phase.tone}`, phase.title),
    h("span", { title: phase.text }, phase.text),
  ]);
  redraw(byId("unserved"), [state.unserved_kw, state.dark_customers], () => [
    h("small", state.dark_customers ? `Unserved, ${count(state.dark_customers, "customer")}` : "Unserved"),
    h(`b.${state.unserved_kw ? "some" : ""}`, kw(state.unserved_kw)),
  ]);
  redraw(byId("controls"), [state.mode, store.session, mayAct()], () => [
    h("label", h("small", "Mode"), modeSelect(state.mode)),
    abortButton(),
  ]);
}
