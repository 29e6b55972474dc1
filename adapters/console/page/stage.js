// What the diagram shows: the live network, a preview or the past. The last two are framed and captioned as such.

import { placesOf, stepsDone } from "page/choosing.js";
import { frameAt } from "page/course.js";
import { inspector } from "page/devices.js";
import { byId, h, redraw } from "page/dom.js";
import { dayAndTime } from "page/format.js";
import { frameOf, openedAfter } from "page/network.js";
import { lookAhead, shownPlan } from "page/plan.js";
import { chosenIncident, mayAct, store, update } from "page/store.js";
import { isByPowerFlow } from "page/wires.js";

const captionBox = h("div", { id: "caption" });

/** It marks the faults of every incident, and numbers the steps of the chosen one. */
function liveFrame({ state, network, preview }) {
  const { plan, command } = chosenIncident() ?? {};
  const shared = {
    faults: state.incidents.flatMap(placesOf),
    lostSources: state.lost_sources,
    keptDark: state.kept_dark,
    tags: state.tags,
  };
  if (preview) {
    const steps = shownPlan().sequence;
    const conditions = [...state.switches].map(([id, { stale, tagged, local, failed, unknown }]) => [
      id,
      { stale, tagged, local, failed, unknown },
    ]);
    return frameOf(network, {
      ...shared,
      steps,
      opened: openedAfter(plan.opened_at_start, steps.slice(0, preview.step)),
      switches: new Map(conditions),
      stepsDone: preview.step,
      figures: preview.figures,
      focus: preview.step > 0 && network.elementOfStep(steps[preview.step - 1]),
    });
  }
  return frameOf(network, {
    ...shared,
    stepsDone: plan && stepsDone(plan),
    opened: state.opened,
    switches: state.switches,
    devices: state.devices,
    trippedGenerators: state.tripped_generators,
    figures: state.figures,
    steps: plan?.sequence,
    focus: command && command.action !== "reset" && network.elementOfStep(command),
  });
}

function caption({ past, preview }) {
  const back = h(
    "button",
    { "data-key": "live", onclick: () => update({ past: null, preview: null }) },
    "Back to live",
  );
  if (past) return [h("b", "HISTORY"), h("span", dayAndTime(past.incident.course[past.moment].at)), back];
  const { alternative, step } = preview;
  const steps = shownPlan().sequence;
  const move = (label, text, to) => {
    const options = { "aria-label": label, "data-key": label, disabled: to < 0 || to > steps.length };
    return h("button", { ...options, onclick: () => lookAhead(alternative, to) }, text);
  };
  const text = step
    ? `After step ${step} of ${steps.length}: ${store.network.stepInWords(steps[step - 1])}`
    : "Before any step";
  return [
    h("b", "PREVIEW"),
    move("Previous step", "‹", step - 1),
    move("Next step", "›", step + 1),
    h("span", text),
    back,
  ];
}

export function remark() {
  const { state, past, preview, diagram, session } = store;
  if (!state || past) return "";
  if (isByPowerFlow(diagram.layer)) return `By power flow, on ${state.loads} loads`;
  return session.simulator && !preview ? "Simulation: click a line to put a fault on it" : "";
}

export function drawStage() {
  const { diagram, past, preview } = store;
  const showing = past ? "history" : preview ? "preview" : "live";
  diagram.load(past?.network ?? store.network);
  diagram.show(past ? frameAt(past.network, past.incident, past.moment) : liveFrame(store));
  byId("stage").dataset.showing = showing;
  if (!captionBox.isConnected) diagram.remark.before(captionBox);
  captionBox.hidden = showing === "live";
  byId("course").hidden = !past;
  byId("events").hidden = Boolean(past);
  const place = [showing, past?.incident.id, past?.moment, preview?.alternative, preview?.step];
  redraw(captionBox, place, () => showing !== "live" && caption(store));
  byId("inspector").hidden = !diagram.selected;
  if (!diagram.selected) return;
  const parts = inspector(diagram, showing === "live");
  redraw(byId("inspector"), [diagram.selected, mayAct(), parts.map((part) => part.textContent)], () => parts);
}
