// The plan on show as a switching order, to print and sign.

import { byId, fill, h } from "page/dom.js";
import { dayAndTime, duration, kw, listed, sentence } from "page/format.js";
import { leftOffKw, shownPlan } from "page/plan.js";
import { chosenIncident, store } from "page/store.js";

const HEADINGS = ["No.", "Operation", "Why", "Load", "Time", "By"];
const ROLES = ["Prepared by", "Checked by", "Authorised by", "Completed at"];
const CAUTION =
  "Calculated from the network model. Check each position before operating. This order isolates a fault and moves " +
  "load; it does not make a section safe to work on.";

function stepRows(plan, progress) {
  const pause = (text) => h("tr", h("td", { colspan: HEADINGS.length }, h("b", text)));
  return plan.sequence.map((step, index) => {
    const change = Math.round(step.restores_kw);
    return [
      step.crew && !plan.sequence[index - 1]?.crew && pause("By a crew, from here on"),
      step.wait_s > 0 && pause(`Wait ${duration(step.wait_s)}`),
      h(
        "tr",
        h("td", String(index + 1)),
        h("td.operation", sentence(store.network.stepInWords(step))),
        h("td", sentence(step.reason)),
        h("td", change !== 0 && `${change > 0 ? "+" : "−"}${kw(Math.abs(change))}`),
        h("td", { done: "done", sent: "sent" }[progress[index]]),
        h("td"),
      ),
    ];
  });
}

function orderFor(incident) {
  const { state, network, preview, isLost } = store;
  const held = incident.plan;
  const plan = shownPlan();
  const place = (fault) =>
    fault.lost_source ? `Source ${fault.lost_source} is lost` : network.section(fault.boundary, 20);
  const tags = state.tags.map((tag) => network.titleOf({ kind: "switch", id: tag.switch }));
  const own = plan.dark.filter((area) => area.buses.some((id) => incident.dark_buses.includes(id)));
  const vital = own.flatMap((area) => area.priority_loads);
  const facts = {
    Incident: `${incident.id}, on ${network.feedersNamed(incident.feeders)}`,
    Plan: plan === held ? held.id : `${held.id}, alternative ${preview.alternative}`,
    "Approved by": plan === held && held.approved_by,
    "As of": dayAndTime(state.at) + (isLost ? ", when the connection was lost" : ""),
    Faults: incident.faults.map(place).map(sentence).join("; "),
    Tagged: listed([...new Set(tags)], 30),
    "Off at the end": `${kw(leftOffKw(incident, plan))}${vital.length ? `, with ${listed(vital)}` : ""}`,
  };
  const rows = Object.entries(facts).filter(([, text]) => text);
  return [
    h("h2", "Switching order: ", h("bdi", state.network)),
    h(
      "dl.facts",
      rows.map(([label, text]) => [h("dt", label), h("dd", text)]),
    ),
    h(
      "table",
      h(
        "thead",
        h(
          "tr",
          HEADINGS.map((text) => h("th", { scope: "col" }, text)),
        ),
      ),
      h("tbody", stepRows(plan, plan === held ? held.progress : [])),
    ),
    plan.notes.map((note) => h("p", sentence(note))),
    h(
      "div.signatures",
      ROLES.map((role) => h("span", role)),
    ),
    h("p", CAUTION),
  ];
}

/** With no plan on show, the browser prints the page as it is. */
export function prepareOrder() {
  const incident = store.tab === "incident" && chosenIncident();
  fill(byId("order"), incident?.plan?.sequence.length > 0 && orderFor(incident));
}
