// All that the console shows. Every change goes through `update`, which redraws.

export const store = {
  session: null,
  network: null,
  diagram: null,
  /** The agent's last state, which is old whenever `isLost`. */
  state: null,
  isLost: false,
  tab: "incident",
  /** The id of the incident on show. While any is open, only the operator changes it. */
  chosen: null,
  /** { alternative, step, figures } of the plan, while the diagram looks ahead. */
  preview: null,
  /** Whether the plan on show is too new to have been read. */
  isPlanFresh: false,
  hasPlanChanged: false,
  /** Every alarm that the agent remembers, and the words that narrow the list. */
  alarmLog: null,
  alarmQuery: "",
  pastIncidents: null,
  /** { incident, network, moment } while the diagram looks back. */
  past: null,
};

let listener = () => {};

export function onUpdate(callback) {
  listener = callback;
}

export function update(changes = {}) {
  Object.assign(store, changes);
  listener();
}

export function mayAct() {
  return store.session?.role === "operator" && !store.isLost;
}

/** Undefined if none is chosen, or if the chosen one is no longer open. */
export function chosenIncident({ state, chosen } = store) {
  return state?.incidents.find((incident) => incident.id === chosen);
}

export function select(element) {
  store.diagram.selected = element;
  update();
}

export function reveal(element) {
  store.diagram.bringIntoView([element]);
  select(element);
}
