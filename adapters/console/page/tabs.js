// The side panel's tabs.

import { unacknowledged } from "page/alarms.js";
import { troubled } from "page/devices.js";
import { along, byId, h, redraw } from "page/dom.js";
import { loadIncidents } from "page/history.js";
import { store, update } from "page/store.js";

export function showTab(name) {
  update({ tab: name, past: null, preview: null });
  if (name === "history") loadIncidents();
}

export function drawTabs() {
  const { state, tab } = store;
  const tabs = {
    incident: ["Incidents", state.incidents.length],
    alarms: ["Alarms", unacknowledged(state).length],
    devices: ["Devices", troubled(state).length],
    history: ["History"],
  };
  const button = ([name, [text, note]]) => {
    const options = {
      role: "tab",
      id: `tab-${name}`,
      "data-key": name,
      "aria-selected": String(name === tab),
      "aria-controls": "sheet",
      onclick: () => showTab(name),
      onkeydown: along("ArrowLeft", "ArrowRight"),
    };
    return h("button", options, text, note && h("small", String(note)));
  };
  byId("sheet").setAttribute("aria-labelledby", `tab-${tab}`);
  redraw(byId("tabs"), [tabs, tab], () => Object.entries(tabs).map(button));
}
