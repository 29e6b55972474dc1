// The open incidents. What needs a person comes first.

import { choose } from "page/choosing.js";
import { along, byId, h, redraw } from "page/dom.js";
import { count, duration, kw, sentence } from "page/format.js";
import { areasOf, priorityLoads } from "page/off.js";
import { isAnyoneOff, phaseOf } from "page/phases.js";
import { store } from "page/store.js";

const AWAITS_APPROVAL = "the plan awaits approval"; // the agent's constant of that name; a test holds them alike

function inWholeUnits(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  return duration(whole < 120 ? whole : whole - (whole % 60));
}

function permitOf({ permit_until: until, no_permit: why }, now) {
  if (until === null) return why ? `No permit: ${why}` : "No permit";
  return `Permit: ${inWholeUnits(until - now)} left`;
}

function reasonOf({ id, phase, reason, plan }) {
  if (plan?.awaits_approval && reason === AWAITS_APPROVAL) return ""; // its title says so
  const [worst] = areasOf(id);
  if (phase !== "restored" || plan?.goal === "normal" || !worst) return reason;
  return worst.cause === "faulted" ? "In the faulted section" : worst.reason;
}

/** The agent's order, but that one which has finished with healthy or priority load off needs a person too. */
function needsAPerson(incident) {
  const isLeftOff = areasOf(incident.id).some((area) => area.cause !== "faulted" || area.priority_loads.length);
  return ["holding", "proposed", "crew"].includes(incident.phase) || (incident.phase === "restored" && isLeftOff);
}

function row({ id, feeders, tone, title, reason, off, vital, permit, isBarred }) {
  const options = {
    "data-key": id,
    "aria-pressed": String(id === store.chosen),
    onclick: () => choose(id),
    onkeydown: along("ArrowUp", "ArrowDown"),
  };
  return h(
    "button.incident",
    options,
    h("span.heading", h("b", sentence(feeders)), h(`span.tag.${tone}`, title)),
    h("span", off, " ", priorityLoads(vital)),
    reason && h("small.reason", { title: reason }, sentence(reason)),
    h("span.heading", h(`small.${isBarred ? "barred" : ""}`, permit), h("code", id)),
  );
}

export function drawIncidentList() {
  const { state, network, tab, chosen } = store;
  const rows = state.incidents
    .toSorted((a, b) => needsAPerson(b) - needsAPerson(a))
    .map((incident) => {
      const { customers_off: customers, unserved_kw: dark, off_since: since } = incident;
      const lasted = since ? ` for ${inWholeUnits(state.at - since)}` : "";
      return {
        ...phaseOf(incident),
        id: incident.id,
        feeders: network.feedersNamed(incident.feeders),
        reason: network.withNames(reasonOf(incident)),
        off: isAnyoneOff(incident) ? `${count(customers, "customer")}, ${kw(dark)} off${lasted}` : "Nobody is off",
        vital: incident.priority_loads_off,
        permit: permitOf(incident, state.at),
        isBarred: Boolean(incident.no_permit),
      };
    });
  byId("incidents").hidden = tab !== "incident" || !rows.length;
  redraw(byId("incidents"), [rows, chosen], () => rows.map(row));
}
