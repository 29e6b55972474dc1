// Abort, and who it leaves off. It never asks a question, so the page says beforehand what it would cost.

import { act, actionButton, toast } from "page/actions.js";
import { choose } from "page/choosing.js";
import { byId, h, redraw } from "page/dom.js";
import { whoIsOff } from "page/format.js";
import { mayAct, store } from "page/store.js";

export const ABORT_KEY = "F9";

const isOperator = () => store.session?.role === "operator";

/** The one action that stays on with no connection: it is always safe, and might get through. */
export function abortEverything() {
  if (!isOperator()) return toast("Abort needs an operator's token.", true);
  byId("confirm").close();
  return act("abort", {}, "Aborted everything. Nothing more is commanded until you resume all.");
}

function abortButton() {
  const options = {
    type: "button",
    "data-key": "abort",
    "aria-keyshortcuts": ABORT_KEY,
    title: "Stop every incident before its next command",
    disabled: !isOperator(),
    onclick: abortEverything,
  };
  return h("button.stop", options, "Abort", h("kbd", { "aria-hidden": "true" }, ABORT_KEY));
}

/** It only brings a plan, which then waits for approval. */
export async function askForTheWayBack({ id, needs_resume: isStopped }) {
  if (!isStopped && !(await act("abort", { incident: id }))) return;
  if (await act("restore_interrupted", { incident: id }, "Looking for a way back. Nothing moves until you approve it."))
    choose(id);
}

/** What the bar says of the customers that a transfer has off, and the label of its button if there is one. */
function wordsFor({ needs_resume: isStopped, way_back: isOffered, phase, plan }) {
  if (isOffered) return ["Left off", "The way back re-energises only these.", "Show the way back"];
  if (isStopped) return ["Left off", "The transfer was stopped half-way.", "Plan the way back"];
  if (phase === "restored") return ["Left off", "The agent has no way to bring them back."];
  const isWaiting = plan?.awaits_approval || phase === "crew";
  const text = isWaiting ? "They wait for its next step." : "An abort leaves them off.";
  return ["Off for a transfer", text, "Stop, and plan the way back"];
}

function transferNotice(incident) {
  const { id, feeders, interrupted, way_back: isOffered, phase } = incident;
  const who = whoIsOff(interrupted.kw, interrupted.customers, interrupted.priority_loads);
  const [lead, text, label] = wordsFor(incident);
  const onclick = () => (isOffered ? choose(id) : askForTheWayBack(incident));
  const where = store.state.incidents.length > 1 ? `, on ${store.network.feedersNamed(feeders)}` : "";
  return h(
    `div.${phase === "switching" ? "passing" : "standing"}`,
    h("p", h("b", `${lead}${where}: ${who}.`), ` ${text}`),
    label && actionButton("button", label, onclick, { "data-key": `${label} ${id}` }),
  );
}

export function drawAbort() {
  const { state, session } = store;
  redraw(byId("abort"), [session], abortButton);
  document.body.classList.toggle("switching", Boolean(state?.incidents.some(({ phase }) => phase === "switching")));
  const transfers = state?.incidents.filter((incident) => incident.interrupted) ?? [];
  const facts = transfers.map((one) => [one.id, one.interrupted, one.phase, wordsFor(one)]);
  byId("transfer").hidden = !transfers.length;
  redraw(byId("transfer"), [facts, state?.incidents.length > 1, mayAct()], () => transfers.map(transferNotice));
}

// A question puts the rest of the page out of reach, so it carries an Abort of its own, in the same place.
new MutationObserver(() => {
  if (!byId("confirm").querySelector(".stop")) byId("confirm").append(abortButton());
}).observe(byId("confirm"), { childList: true });
