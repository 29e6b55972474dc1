// The de-energised areas, each between its switches and with its one reason.

import { h } from "page/dom.js";
import { count, kw, listed, sentence } from "page/format.js";
import { store } from "page/store.js";

const MOST_SHOWN = 12;

/** Those of an incident, or with null those of none. The ones with a priority load come first. */
export function areasOf(incident) {
  return store.state.off
    .filter((area) => area.incident === incident && (area.customers || area.kw))
    .sort((a, b) => Boolean(b.priority_loads.length) - Boolean(a.priority_loads.length) || b.kw - a.kw);
}

export function priorityLoads(names, most = 4) {
  return names.length > 0 && h("b.vital", `★ ${listed(names, most)}`);
}

function areaRow(area) {
  const { network, diagram } = store;
  const { load, switches, zones } = area;
  const elements = load ? [network.elementOf("load", load)] : switches.map((id) => ({ kind: "switch", id }));
  const title = load ? `load ${network.titleOf({ kind: "load", id: load })}` : network.section(switches);
  const options = { "data-key": `area ${load ?? zones[0]}`, onclick: () => diagram.bringIntoView(elements) };
  return h(
    "li",
    h(
      "div.heading",
      h("button.link", options, sentence(title)),
      h("span.figure", `${kw(area.kw)}, ${count(area.customers, "customer")}`),
    ),
    priorityLoads(area.priority_loads, MOST_SHOWN),
    h("p", sentence(network.withNames(area.reason))),
  );
}

export function offCard(areas, title) {
  const rest = areas.slice(MOST_SHOWN);
  return (
    areas.length > 0 &&
    h(
      "section.card.off",
      h("h2", title),
      h("ul.areas", areas.slice(0, MOST_SHOWN).map(areaRow)),
      rest.length > 0 &&
        h("details", h("summary", count(rest.length, "smaller area")), h("ul.areas", rest.map(areaRow))),
    )
  );
}
