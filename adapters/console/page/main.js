// The console: follows the agent, and redraws what has changed.

import { drawAbort } from "page/abort.js";
import { signIn, simulate } from "page/actions.js";
import { alarmCards, drawAnnunciator, loadAlarmLog } from "page/alarms.js";
import { noteAlternative, takeState } from "page/choosing.js";
import { adoptLinkToken, follow, watchdog } from "page/connection.js";
import { drawDecision } from "page/decision.js";
import { conditionsOf } from "page/details.js";
import { deviceCards, troubled } from "page/devices.js";
import { Diagram } from "page/diagram.js";
import { byId, h, redraw } from "page/dom.js";
import { feederFigures } from "page/feeders.js";
import { keepFocus } from "page/focus.js";
import { drawHeader } from "page/header.js";
import { eventRow, historyCards } from "page/history.js";
import { drawIncidentList } from "page/incident-list.js";
import { incidentCards } from "page/incident.js";
import { onKey } from "page/keys.js";
import { Network } from "page/network.js";
import { prepareOrder } from "page/order.js";
import { drawStage, remark } from "page/stage.js";
import { chosenIncident, mayAct, onUpdate, select, store, update } from "page/store.js";
import { drawTabs } from "page/tabs.js";

function isFaultTarget(element) {
  return element?.kind === "line" && store.session.simulator && mayAct() && !store.past && !store.preview;
}

function onPick(element, how) {
  if (how === "click" && isFaultTarget(element))
    return simulate({ do: "fault", place: `line:${element.id}` }, `Fault injected on line ${element.id}`);
  select(element);
  if (how === "search") byId("inspector").focus();
}

function drawPanel() {
  const { state, tab, preview, past, session, chosen } = store;
  const open = state.incidents.map(({ id }) => id).sort();
  const [inputs, build] = {
    incident: () => {
      const incident = chosenIncident();
      const { phase, reason, plan, faults } = incident ?? state;
      const quiet = !open.length && [state.attention, feederFigures()];
      const looking = [chosen, open, preview?.alternative, preview?.step];
      return [[looking, phase, reason, plan, faults, state.off, quiet], incidentCards];
    },
    alarms: () => [[state.alarms, state.unseen_alarms, store.alarmLog, store.alarmQuery, open], alarmCards],
    devices: () => {
      const conditions = troubled(state).map(([, id, news]) => [id, conditionsOf(news)]);
      return [[conditions, state.tags, state.feeders, state.devices, state.attention], deviceCards];
    },
    history: () => [[store.pastIncidents, past?.incident.id, past?.moment, open], historyCards],
  }[tab]();
  byId("alarm-search").hidden = tab !== "alarms";
  if (tab === "alarms") loadAlarmLog();
  redraw(byId("panel"), [tab, session, mayAct(), inputs], build);
}

function draw() {
  drawHeader();
  drawAbort();
  if (store.state) drawState();
  keepFocus();
}

function drawState() {
  const { notices } = store.state;
  noteAlternative();
  drawAnnunciator();
  drawStage();
  drawTabs();
  drawIncidentList();
  drawPanel();
  drawDecision();
  redraw(byId("events"), [notices.length, notices.at(-1)], () =>
    notices.length ? h("ol.events", notices.map(eventRow).reverse()) : h("p.soft", "No events yet"),
  );
}

function onStart(session, outline) {
  const hint = (element) => (isFaultTarget(element) ? "Click to put a fault here" : "");
  store.diagram ??= new Diagram(byId("diagram"), { onPick, hint, remark, layer: "supply" });
  update({
    session,
    network: new Network(outline),
    state: null,
    preview: null,
    past: null,
    pastIncidents: null,
    alarmLog: null,
    tab: "incident",
  });
}

addEventListener("keydown", onKey);
addEventListener("beforeprint", prepareOrder);
onUpdate(draw);
keepFocus();
const heard = watchdog(() => store.isLost || update({ isLost: true }));
await adoptLinkToken();
addEventListener("hashchange", () => adoptLinkToken().then(() => location.reload()));
follow({
  onStart,
  signIn,
  onState: (state) => {
    heard();
    takeState(state);
  },
  onLost: (error) => update({ isLost: error.status !== 401 || store.state !== null }),
});
