// Past incidents, from the journal.

import { toast } from "page/actions.js";
import { ask } from "page/connection.js";
import { elementsOf, showCourse } from "page/course.js";
import { byId, h, tiles } from "page/dom.js";
import { clock, dayAndTime, duration, kw, number, sentence } from "page/format.js";
import { evidenceList } from "page/incident.js";
import { Network } from "page/network.js";
import { store, update } from "page/store.js";

let wanted = null;

export async function loadIncidents() {
  const { incidents } = await ask("incidents").catch((error) => ({
    incidents: `The journal cannot be read: ${error.message}`,
  }));
  update({ pastIncidents: incidents });
}

async function lookBack(id) {
  wanted = id;
  toast("Replaying the journal…");
  const incident = await ask(`incidents/${encodeURIComponent(id)}`).catch((error) =>
    toast(sentence(error.message), true),
  );
  if (!incident || wanted !== id || store.tab !== "history") return;
  if (!incident.course.length) return toast("Nothing moved in that incident.");
  byId("toast").hidden = true;
  const network = incident.network ? new Network(incident.network) : store.network;
  update({ preview: null, past: { incident, network, moment: 0 } });
  showCourse(byId("course"), incident, (moment) => update({ past: { incident, network, moment } }));
  store.diagram.bringIntoView(elementsOf(network, incident));
  byId("course").querySelector("input").focus();
}

export function eventRow(notice) {
  const mark = { alarm: "▲", warning: "◆", info: "" }[notice.level];
  return h(
    `li.${notice.level}`,
    h("time", clock(notice.at)),
    h("i", { title: notice.level }, mark),
    h("span", store.network.withNames(notice.text), notice.incident && h("code", notice.incident)),
  );
}

/** Only what was known at the moment on show, and under it the totals. */
function pastCards({ incident, network, moment }) {
  const { at, faults, tripped, evidence } = incident.course[moment];
  const sections = network.sectionsOf(faults.map(network.elementAt));
  const where = sections.map(({ boundary }) => network.section(boundary));
  return [
    h("button.link.back", { "data-key": "all", onclick: () => update({ past: null }) }, "‹ All incidents"),
    h(
      `section.card.${faults.length ? "fault" : ""}`,
      h(
        "div.heading",
        h("h2", faults.length ? `Fault ${where.join(", and ")}` : "No fault is located at this moment"),
        h("time", dayAndTime(at)),
      ),
      faults.length > 0 && evidenceList(tripped, evidence),
    ),
    h(
      "section.card",
      h("h2", "Up to this moment"),
      h("ol.events", incident.timeline.filter((notice) => notice.at <= at).map(eventRow)),
    ),
    h(
      "section.card",
      h("h2", "The whole incident"),
      tiles({
        [incident.ongoing ? "So far" : "Lasted"]: duration(incident.ended_at - incident.began_at),
        "Most off": kw(incident.peak_kw),
        "Not supplied": `${number(incident.energy_not_supplied_kwh, 1)} kWh`,
        "Customer minutes": number(incident.customer_minutes, 1),
      }),
    ),
  ];
}

export function historyCards() {
  const { pastIncidents: incidents, past, state } = store;
  if (past) return pastCards(past);
  if (!Array.isArray(incidents) || !incidents.length) {
    return h(
      "section.card",
      h("p.soft", Array.isArray(incidents) ? "The journal holds no incident." : (incidents ?? "Reading the journal…")),
    );
  }
  const row = (one) => {
    const isOpen = state.incidents.some(({ id }) => id === one.id);
    return h(
      "button.row",
      { "data-key": one.id, onclick: () => lookBack(one.id) },
      h("b", dayAndTime(one.began_at)),
      h("span", isOpen ? "still open" : duration(one.last_at - one.began_at)),
      h("small", one.first),
    );
  };
  return h("section.card", h("h2", "Incidents"), incidents.map(row));
}
