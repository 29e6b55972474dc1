// The chosen incident: where the fault is, and how the agent knows.

import { h, tiles } from "page/dom.js";
import { clock, count, kw, listed, number, sentence } from "page/format.js";
import { feederTable } from "page/feeders.js";
import { areasOf, offCard } from "page/off.js";
import { planCards } from "page/plan.js";
import { chosenIncident, reveal, store } from "page/store.js";

const EVIDENCE = [
  ["Fault current", ["set", "forward"], "alarm"],
  ["Fed backwards", ["reverse"], "warning"],
  ["No fault current", ["clear"], ""],
  ["Old flag", ["old"], "warning"],
  ["Silent", ["silent"], "warning"],
  ["No indicator", ["missing"], ""],
];

export function chip(element, text = store.network.titleOf(element), tone = "") {
  return h(
    `button.chip.${tone}`,
    { "data-key": `${element.kind}:${element.id}`, title: "Show on the diagram", onclick: () => reveal(element) },
    text,
  );
}

export function chips(ids, tone = "", most = 40) {
  if (ids.length === most + 1) most += 1;
  const more = ids.length > most && h("small", `and ${ids.length - most} more`);
  return [ids.slice(0, most).map((id) => chip({ kind: "switch", id }, undefined, tone)), more];
}

/** The switches on the zone's own edge come first: they are what settles the location. */
export function evidenceList(tripped, evidence, boundary = []) {
  const entries = Object.entries(evidence).sort(([a], [b]) => boundary.includes(b) - boundary.includes(a));
  const rows = EVIDENCE.map(([label, flags, tone]) => {
    const ids = entries.filter(([, flag]) => flags.includes(flag)).map(([id]) => id);
    return ids.length > 0 && [h("dt", label), h("dd", chips(ids, tone, tone === "alarm" ? 12 : 6))];
  });
  return h("dl.evidence", tripped.length > 0 && [h("dt", "Tripped"), h("dd", chips(tripped, "alarm"))], rows);
}

export function faultTitle(fault) {
  if (fault.lost_source) return `Source ${fault.lost_source} is lost`;
  if (!fault.places.length) return `${fault.tripped} has tripped`;
  return `Fault ${store.network.section(fault.boundary)}`;
}

export function faultPlaces({ places, buses }) {
  const { network } = store;
  const elements = buses.length ? buses.map((id) => ({ kind: "bus", id })) : places.map(network.elementAt);
  const kind = buses.length > 1 ? "Buses" : buses.length ? "Bus" : "Line";
  const doubt = places.length > 1 ? `. It could be in any of these ${places.length} zones.` : "";
  const titles = elements.map((element) => network.titleOf(element));
  return places.length > 0 && `${kind} ${listed(titles, 6)}${doubt}`;
}

function faultCard(fault) {
  const isCutShort = fault.boundary.length > 4;
  return h(
    "section.card.fault",
    h("div.heading", h("h2", faultTitle(fault)), h("time", clock(fault.at))),
    h("p.soft", faultPlaces(fault)),
    isCutShort && h("dl.evidence", h("dt", "Bounded by"), h("dd", chips(fault.boundary))),
    evidenceList(fault.tripped ? [fault.tripped] : [], fault.evidence, fault.boundary),
    fault.doubts.map((doubt) => h("p.doubt", sentence(store.network.withNames(doubt)))),
  );
}

function quietCard({ state, network, session }) {
  const loadKw = [...network.buses.values()].flatMap((bus) => bus.loads).reduce((sum, load) => sum + load.p_kw, 0);
  const invitation = "The feeder is simulated. Click any line on the diagram to put a fault on it.";
  return [
    h(
      "section.card",
      h("h2", "No incident is open"),
      h(
        "p.soft",
        `The agent is watching ${count(network.switches.size, "switch", "switches")} on ${count(network.feeders.size, "feeder")}.`,
      ),
      tiles({
        "Nominal load": kw(loadKw),
        "Off normal": number(state.attention.off_normal.length),
        Stale: number(state.attention.stale.length),
      }),
    ),
    session.simulator && h("section.card", h("h2", "Try it"), h("p", invitation)),
    feederTable(),
  ];
}

function goneCard({ chosen }) {
  return h(
    "section.card",
    h("h2", "Choose an incident above"),
    h("p.soft", "Incident ", h("code", chosen), " is over, or has joined another."),
  );
}

export function incidentCards() {
  const { state } = store;
  const incident = chosenIncident();
  const { phase, reason } = incident ?? state;
  const title = incident ? "This incident is holding" : "The agent is holding";
  const why = sentence(store.network.withNames(reason));
  const hold = phase === "holding" && h("section.card.hold", h("h2", title), h("p", why));
  const elsewhere = offCard(areasOf(null), "Off, in no incident");
  if (!incident) return state.incidents.length ? [goneCard(store), elsewhere] : [hold, elsewhere, quietCard(store)];
  const [off, plan] = [offCard(areasOf(incident.id), "Off now"), planCards(incident)];
  // Whatever is to be decided next comes first.
  const isPlanFirst = ["proposed", "switching", "crew"].includes(phase);
  return [hold, isPlanFirst ? [plan, off] : off, incident.faults.map(faultCard), !isPlanFirst && plan, elsewhere];
}
