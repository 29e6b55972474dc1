// Which incident is on show, and whether its plan has been there long enough to be read.

import { chosenIncident, store, update } from "page/store.js";

const READING_MS = 1500; // a click that was meant for the plan or the step before must not approve this one
let [readingTimer, shownAlternative] = [0, 0];

export function placesOf(incident) {
  return incident.faults.filter((fault) => !fault.lost_source).flatMap((fault) => fault.places);
}

export function stepsDone(plan) {
  return plan.progress.filter((progress) => progress === "done").length;
}

/** What an approval would release. */
function offerOf(plan) {
  return plan?.awaits_approval ? `${plan.id} ${stepsDone(plan)}` : null;
}

function allowTimeToRead() {
  clearTimeout(readingTimer);
  store.isPlanFresh = true;
  readingTimer = setTimeout(() => update({ isPlanFresh: false }), READING_MS);
}

/** Going to an alternative, or back from one, changes what an approval would release. */
export function noteAlternative() {
  const alternative = store.preview?.alternative ?? 0;
  if (alternative !== shownAlternative) allowTimeToRead();
  shownAlternative = alternative;
}

/** A new plan ends the preview of the old one, and so does the start of switching. */
function show(changes) {
  const [before, now] = [chosenIncident(), chosenIncident({ ...store, ...changes })];
  const isAnother = now?.id !== before?.id;
  const isNewPlan = isAnother || now?.plan?.id !== before?.plan?.id;
  const hasStarted = now?.phase !== before?.phase && ["switching", "locating"].includes(now?.phase);
  const isNewOffer = offerOf(now?.plan) !== offerOf(before?.plan);
  if (isNewOffer) allowTimeToRead();
  update({
    ...changes,
    hasPlanChanged: !isAnother && !hasStarted && (store.hasPlanChanged || (isNewPlan && before?.plan?.awaits_approval)),
    ...((isNewPlan || hasStarted) && { preview: null }),
    ...(isAnother && now && { tab: "incident", past: null }),
  });
  if (now && (isAnother || (isNewPlan && now.plan)) && !store.past) {
    const { network, diagram } = store;
    const steps = now.plan?.sequence.map((step) => network.elementOfStep(step)) ?? [];
    diagram.bringIntoView([...placesOf(now).map(network.elementAt), ...steps]);
  }
}

export function choose(id) {
  show({ chosen: id, tab: "incident", past: null });
}

/** The first incident is chosen for the operator. No later one is, even when the chosen one has closed. */
export function takeState(state) {
  const [first] = state.incidents;
  show({ state, isLost: false, chosen: first ? (store.chosen ?? first.id) : null });
}
