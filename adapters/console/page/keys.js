// The keys that work anywhere on the page. Only one of them acts: the rest move the keyboard's place.

import { ABORT_KEY, abortEverything } from "page/abort.js";
import { inform } from "page/actions.js";
import { byId, h } from "page/dom.js";
import { select, store, update } from "page/store.js";
import { showTab } from "page/tabs.js";

function focusIn(id, selector) {
  (byId(id).querySelector(selector) ?? byId("sheet")).focus();
}

function onTab(name, id, selector) {
  return () => {
    if (store.tab !== name) showTab(name);
    focusIn(id, selector);
  };
}

const PLACES = new Map([
  ["i", ["The most urgent incident. The arrow keys go along the list.", onTab("incident", "incidents", "button")]],
  ["d", ["The buttons of the chosen incident", onTab("incident", "decision", "button:enabled")]],
  ["a", ["The alarms", onTab("alarms", "panel", "button:enabled")]],
  ["w", ["The way back, during a transfer", () => focusIn("transfer", "button:enabled")]],
  ["r", ["The header's Resume all and mode", () => focusIn("controls", ":is(button, select):enabled")]],
  ["m", ["The diagram. The arrow keys pan, + and - zoom, and 0 fits.", () => focusIn("diagram", ".canvas")]],
  ["/", ["Find an element or a load", () => focusIn("diagram", ".search input")]],
  ["?", ["This list", () => showKeys()]],
]);

export function showKeys() {
  const rows = [
    [ABORT_KEY, "Abort everything, at once. It works in a field and in a question too."],
    ...[...PLACES].map(([key, [text]]) => [key, text]),
    ["Esc", "Let go of an element, or go back to live"],
  ];
  inform(
    "Keys",
    h(
      "dl.facts",
      rows.map(([key, text]) => [h("dt", h("kbd", key)), h("dd", text)]),
    ),
  );
}

export function onKey(event) {
  const { key, target } = event;
  // A key that is held down must not approve one step after another.
  if (event.repeat && (key === ABORT_KEY || (key === "Enter" && target.closest("button"))))
    return event.preventDefault();
  if (key === ABORT_KEY) {
    event.preventDefault();
    return abortEverything();
  }
  const isTyping = target.closest("input:not([type=range]), select, dialog");
  if (!store.state || target.closest("dialog") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (key === "Escape") {
    if (isTyping) byId("sheet").focus();
    else if (store.diagram.selected) select(null);
    else update({ preview: null, past: null });
  } else if (!isTyping && PLACES.has(key)) {
    event.preventDefault();
    PLACES.get(key)[1]();
  }
}
