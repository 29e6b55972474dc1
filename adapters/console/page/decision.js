// The buttons that act on the chosen incident. Each acts on the incident as it was when the button was made.

import { askForTheWayBack } from "page/abort.js";
import { act, actionButton } from "page/actions.js";
import { choose, stepsDone } from "page/choosing.js";
import { approve, groundsOf, mayResumeAll, reject, resume, returnToNormal, tickOff } from "page/confirmations.js";
import { byId, h, redraw } from "page/dom.js";
import { count, kw } from "page/format.js";
import { shownPlan } from "page/plan.js";
import { chosenIncident, mayAct, store } from "page/store.js";

const AT_REST = ["proposed", "crew", "holding", "restored"];

/** The key keeps the keyboard's focus from passing to another incident's button, or another plan's. */
function button(selector, text, key, onclick, disabled = false) {
  return actionButton(selector, text, onclick, { "data-key": `${text} ${key}`, disabled });
}

function nextStep(plan) {
  return plan?.sequence[plan.progress.findIndex((progress) => progress !== "done")];
}

function approval(incident) {
  const { plan } = incident;
  const alternative = store.preview?.alternative || undefined;
  const left = shownPlan().sequence.slice(stepsDone(plan));
  if (!left.length) return h("p.doubt", "This alternative has no steps to approve.");
  const [key, isOff] = [`${plan.id} ${alternative}`, store.isPlanFresh];
  const cost = left[0].restores_kw < -0.5 ? `, which switches off ${kw(-left[0].restores_kw)}` : "";
  const whole = alternative ? `Approve alternative ${alternative}` : "Approve and switch";
  return [
    store.hasPlanChanged && h("p.doubt", "The plan has changed. Read it again."),
    h(
      "p.soft",
      [alternative ? `Alternative ${alternative} to plan ` : "Plan ", h("code", plan.id)],
      `, ${count(left.length, "step")} to go. Next: ${store.network.stepInWords(left[0])}${cost}`,
    ),
    h(
      "div.buttons",
      button("button.primary.wide", whole, key, () => approve(incident, { alternative }), isOff),
      left.length > 1 &&
        button("button", "Next step only", key, () => approve(incident, { alternative, steps: 1 }), isOff),
      button("button", "Reject", key, () => reject(incident)),
    ),
  ];
}

/** Whether the agent would hear of the next step by itself. */
function isReported({ plan }) {
  const news = store.state.switches.get(nextStep(plan)?.switch);
  return !news || !(news.never_heard || news.stale);
}

/** For a plan that people carry out: a crew's stage, or advice. */
function byHand(incident) {
  const { plan } = incident;
  const step = nextStep(plan);
  const text = `Step ${plan.sequence.indexOf(step) + 1}, by hand: ${store.network.stepInWords(step)}.`;
  if (isReported(incident)) return h("p.soft", `${text} It is ticked off when the device reports it.`);
  const key = `${plan.id} ${stepsDone(plan)}`;
  return [h("p.soft", text), button("button.primary", "Tick off this step…", key, () => tickOff(incident, step))];
}

/** The feeders that hold some of the faults and not all. */
function partsOf({ faults }) {
  const nearest = new Set(faults.flatMap((fault) => fault.feeders.slice(-1)));
  return [...nearest].filter((head) => !faults.every((fault) => fault.feeders.includes(head)));
}

function onIncident(incident) {
  const { id, plan, phase, interrupted, needs_resume: isStopped, way_back: isOnWayBack } = incident;
  const abort = () => act("abort", { incident: id }, `Aborted incident ${id}. The others go on.`);
  const back = (text, feeder) => button("button.wide", text, id, () => returnToNormal(incident, feeder));
  const isByHand = ["crew", "proposed"].includes(phase) && nextStep(plan);
  const approved =
    plan?.approved_by && h("p.soft", "Plan ", h("code", plan.id), " was approved by ", h("bdi", plan.approved_by));
  const mayGoBack = isStopped && interrupted && !isOnWayBack;
  return [
    h("p", h("b", "Incident ", h("code", id), `, on ${store.network.feedersNamed(incident.feeders)}`)),
    plan?.awaits_approval ? approval(incident) : isByHand ? byHand(incident) : approved,
    isStopped && mayResumeAll(store.state) && h("p.soft", "If everything was aborted, use Resume all, at the top."),
    (isStopped || phase === "holding") &&
      h(
        `div.buttons.${isOnWayBack ? "lesser" : ""}`,
        mayGoBack && button("button.primary", "Plan the way back", id, () => askForTheWayBack(incident)),
        button(mayGoBack || isOnWayBack ? "button" : "button.primary", "Resume…", id, () => resume(incident)),
      ),
    !isStopped &&
      h(
        "div.buttons.lesser",
        AT_REST.includes(phase) && [
          back("Return to normal…"),
          partsOf(incident).map((head) => back(`Return only feeder ${head}…`, head)),
        ],
        button("button.wide", "Abort this incident", id, abort),
      ),
  ];
}

export function drawDecision() {
  const { state, tab, preview, isPlanFresh, hasPlanChanged } = store;
  const incident = tab === "incident" && chosenIncident();
  if (incident) {
    const { phase, plan, revision, interrupted, way_back: isOnWayBack } = incident;
    const facts = [groundsOf(incident), revision, phase, Boolean(interrupted), isOnWayBack, isReported(incident)];
    const offer = [plan?.id, plan?.progress, plan?.awaits_approval, plan?.approved_by];
    const looking = [preview?.alternative || 0, isPlanFresh, hasPlanChanged, mayAct(), mayResumeAll(state)];
    return redraw(byId("decision"), [facts, offer, looking], () => onIncident(incident));
  }
  const candidates = tab === "incident" ? [] : [chosenIncident(), ...state.incidents];
  const waiting = candidates.find((one) => one?.plan?.awaits_approval)?.id;
  const show = () => h("button.primary.wide", { onclick: () => choose(waiting) }, "A plan awaits approval: show it");
  redraw(byId("decision"), [waiting], () => waiting && show());
}
