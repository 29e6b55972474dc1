// The console: follows the agent, and redraws what has changed.

import { signIn, simulate } from "./actions.js";
import { adoptLinkToken, follow, watchdog } from "./connection.js";
import { conditionsOf } from "./details.js";
import { deviceCards, troubled } from "./devices.js";
import { Diagram } from "./diagram.js";
import { byId, h, redraw } from "./dom.js";
import { feederFigures } from "./feeders.js";
import { drawHeader } from "./header.js";
import { eventRow, historyCards, loadIncidents } from "./history.js";
import { incidentCards } from "./incident.js";
import { Network } from "./network.js";
import { decision, planCards } from "./plan.js";
import { drawStage, faultsOf, remark } from "./stage.js";
import { mayAct, onUpdate, select, store, update } from "./store.js";

const READING_MS = 1500; // a click that was meant for the plan before must not approve this one
let readingTimer;

function isFaultTarget(element) {
  return element?.kind === "line" && store.session.simulator && mayAct() && !store.past && !store.preview;
}

function onPick(element, how) {
  if (how !== "click" || !isFaultTarget(element)) return select(element);
  simulate({ do: "fault", place: `line:${element.id}` }, `Fault injected on line ${element.id}`);
}

function drawTabs() {
  const { state, tab } = store;
  const tabs = {
    incident: ["Incident", state.incident && "open"],
    devices: ["Devices", troubled(state).length],
    history: ["History"],
  };
  const button = ([name, [text, note]]) => {
    const onclick = () => {
      update({ tab: name, past: null, preview: null });
      if (name === "history") loadIncidents();
    };
    return h(
      "button",
      { role: "tab", "data-key": name, "aria-selected": String(name === tab), onclick },
      text,
      note && h("small", String(note)),
    );
  };
  redraw(byId("tabs"), [tabs, tab], () => Object.entries(tabs).map(button));
}

function drawPanel() {
  const { state, tab, preview, past, session } = store;
  const looking = [preview?.alternative, preview?.step];
  const [inputs, build] = {
    incident: () => [
      [
        state.incident,
        state.plan,
        state.phase,
        state.reason,
        state.attention,
        looking,
        state.incident || feederFigures(),
      ],
      () => [incidentCards(), planCards()],
    ],
    devices: () => [
      [troubled(state).map(([, id, news]) => [id, conditionsOf(news)]), state.feeders, state.devices, state.attention],
      deviceCards,
    ],
    history: () => [[store.incidents, past?.incident.id, past?.moment, state.incident?.id], historyCards],
  }[tab]();
  redraw(byId("panel"), [tab, session, mayAct(), inputs], build);
  const { plan, phase, needs_resume: needsResume } = state;
  const facts = [
    plan?.id,
    plan?.awaits_approval,
    plan?.approved_by,
    phase,
    needsResume,
    state.attention.off_normal.length > 0,
  ];
  redraw(byId("decision"), [facts, tab, looking, mayAct(), store.isPlanFresh, store.hasPlanChanged], decision);
}

function draw() {
  drawHeader();
  if (!store.state) return;
  const { notices } = store.state;
  drawStage();
  drawTabs();
  drawPanel();
  redraw(byId("events"), [notices.length, notices.at(-1)], () =>
    notices.length ? h("ol.events", notices.map((notice) => eventRow(notice)).reverse()) : h("p.soft", "No events yet"),
  );
}

/** A new plan ends the preview of the old one, and so does the start of switching. */
function onState(state) {
  const { state: before, network } = store;
  const isNewPlan = state.plan?.id !== before?.plan?.id;
  const isNewIncident = state.incident && state.incident.id !== before?.incident?.id;
  const hasStarted = state.phase !== before?.phase && ["switching", "locating"].includes(state.phase);
  if (isNewPlan) {
    clearTimeout(readingTimer);
    readingTimer = setTimeout(() => update({ isPlanFresh: false }), READING_MS);
  }
  const hasPlanChanged =
    !state.incident || hasStarted ? false : store.hasPlanChanged || (isNewPlan && before?.plan?.awaits_approval);
  update({
    state,
    hasPlanChanged,
    isLost: false,
    ...(isNewPlan && { isPlanFresh: true }),
    ...((isNewPlan || hasStarted) && { preview: null }),
    ...(isNewIncident && { tab: "incident", past: null }),
  });
  if (isNewPlan && state.plan && !store.past) {
    const steps = state.plan.sequence.map((step) => network.elementOfStep(step));
    store.diagram.bringIntoView([...faultsOf(state).map(network.elementAt), ...steps]);
  }
}

function onStart(session, outline) {
  const hint = (element) => (isFaultTarget(element) ? "Click to put a fault here" : "");
  store.diagram ??= new Diagram(byId("diagram"), { onPick, hint, remark });
  update({
    session,
    network: new Network(outline),
    state: null,
    preview: null,
    past: null,
    incidents: null,
    tab: "incident",
  });
}

document.addEventListener("keydown", (event) => {
  if (!store.state || event.target.closest("input, select, dialog")) return;
  if (event.key === "/") {
    event.preventDefault();
    document.querySelector(".search input").focus();
  } else if (event.key === "Escape") {
    if (store.diagram.selected) select(null);
    else update({ preview: null, past: null });
  }
});

onUpdate(draw);
const heard = watchdog(() => store.isLost || update({ isLost: true }));
await adoptLinkToken();
addEventListener("hashchange", () => adoptLinkToken().then(() => location.reload()));
follow({
  onStart,
  signIn,
  onState: (state) => {
    heard();
    onState(state);
  },
  onLost: (error) => update({ isLost: error.status !== 401 || store.state !== null }),
});
