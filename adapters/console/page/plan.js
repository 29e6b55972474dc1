// The plan: its steps and their preview, its margins, and the alternatives.

import { stepsDone } from "page/choosing.js";
import { ask } from "page/connection.js";
import { h, tiles } from "page/dom.js";
import { duration, kw, percent, sentence } from "page/format.js";
import { priorityLoads } from "page/off.js";
import { chosenIncident, store, update } from "page/store.js";

const TITLES = { restore: "Restoration plan", relieve: "Plan to relieve an overload", normal: "Return to normal" };

export function shownPlan() {
  const { plan } = chosenIncident();
  return plan?.alternatives[store.preview?.alternative - 1] ?? plan;
}

/** `step` is how many steps are taken as done. Alternative 0 is the plan itself. */
export async function lookAhead(alternative, step) {
  const preview = { alternative, step, figures: null };
  update({ preview });
  const query = new URLSearchParams({ plan_id: chosenIncident().plan.id, alternative, step });
  const { figures } = await ask(`preview?${query}`).catch(() => ({}));
  if (store.preview === preview) update({ preview: { ...preview, figures } });
}

/** In this incident. A plan's own figure counts the whole network, as it stood when the plan was made. */
export function leftOffKw(incident, plan) {
  const ahead = plan.sequence.slice(stepsDone(incident.plan));
  return Math.max(incident.unserved_kw - ahead.reduce((sum, step) => sum + step.restores_kw, 0), 0);
}

function stepRow(step, index, plan, progress) {
  const { preview, network, diagram } = store;
  const isShown = preview?.step === index + 1;
  const onclick = () => {
    if (isShown) return preview.alternative || update({ preview: null });
    diagram.bringIntoView([network.elementOfStep(step)]);
    lookAhead(preview?.alternative ?? 0, index + 1);
  };
  const [verb, ...rest] = network.stepInWords(step).split(" ");
  const change = Math.round(step.restores_kw);
  const options = {
    "data-key": `step ${index}`,
    "aria-pressed": String(isShown),
    title: "Preview on the diagram",
    onclick,
  };
  return [
    step.crew && !plan.sequence[index - 1]?.crew && h("li.pause", "By a crew, from here on"),
    step.wait_s > 0 && h("li.pause", `Wait ${duration(step.wait_s)}`),
    h(
      `li.${progress}`,
      h(
        "button.step",
        options,
        h(
          "span.count",
          { role: "img", "aria-label": `Step ${index + 1}, ${progress}` },
          progress === "done" ? "✓" : String(index + 1),
        ),
        h(
          "span.what",
          h("b", sentence(verb), " ", h("bdi", rest.join(" "))),
          progress === "sent" && h("em", "sent"),
          h("small", sentence(network.withNames(step.reason))),
        ),
        change !== 0 &&
          h(`span.change.${change > 0 ? "" : "loss"}`, `${change > 0 ? "+" : "−"}${kw(Math.abs(change))}`),
      ),
    ),
  ];
}

function outcome(plan, incident) {
  const { network } = store;
  const { v_min_pu: lowest, v_min_bus: bus, loading, loading_element: element } = plan.margins;
  const own = new Set(incident.dark_buses);
  // Once the plan is through, the list of what is off says the same.
  const dark = (incident.phase === "restored" ? [] : plan.dark)
    .filter((area) => area.buses.some((id) => own.has(id)))
    .map((area) => {
      const where = `${kw(area.kw)} ${network.section(area.switches)}: ${network.withNames(area.reason)} `;
      return [h("dt", "Stays off"), h("dd", where, priorityLoads(area.priority_loads))];
    });
  const floor = network.buses.get(bus)?.v_limits_pu[0];
  const [atBus, onLine] = [network.titleOf({ kind: "bus", id: bus }), network.titleOf({ kind: "line", id: element })];
  const shed = ([id, power]) => `${kw(power)} of load ${network.titleOf({ kind: "load", id })}`;
  return h(
    "dl.facts",
    lowest && [h("dt", "Lowest voltage"), h("dd", `${lowest.toFixed(3)} p.u. at bus ${atBus} (limit ${floor})`)],
    loading && [h("dt", "Highest loading"), h("dd", `${percent(loading)} on ${onLine}`)],
    dark,
    Object.entries(plan.shed_kw).map((entry) => [h("dt", "Shed"), h("dd", shed(entry))]),
    plan.proof && [h("dt", "Proof"), h("dd", sentence(plan.proof))],
    plan.notes.map((note) => [h("dt", "Note"), h("dd", sentence(note))]),
  );
}

function alternatives(incident) {
  const held = incident.plan;
  const chosen = store.preview?.alternative ?? 0;
  const row = (plan, index) => {
    const onclick = () =>
      index && index !== chosen ? lookAhead(index, plan.sequence.length) : update({ preview: null });
    const room = plan.margins.loading ? `, loading ${percent(plan.margins.loading)}` : "";
    const options = { "data-key": `alternative ${index}`, "aria-pressed": String(index === chosen), onclick };
    const summary = `${kw(leftOffKw(incident, plan))} left off${room}`;
    return h(
      "button.row",
      options,
      h("b", index ? `Alternative ${index}` : "The plan"),
      h("span", summary),
      h("small", plan.sequence.map((step) => store.network.stepInWords(step)).join(", ")),
    );
  };
  const advice = "Choose one to preview it, and to approve it in place of the plan.";
  return h("section.card", h("h2", "Alternatives"), [held, ...held.alternatives].map(row), h("p.soft", advice));
}

export function planCards(incident) {
  const { plan: held, phase, way_back: isWayBack } = incident;
  const { preview } = store;
  if (!held) return phase === "planning" && h("section.card", h("h2", "Planning…"));
  const plan = shownPlan();
  const progress = plan === held ? held.progress : [];
  const proof = plan.optimal
    ? h("span.tag", "Proven optimal")
    : plan.gap_kw > 0 && h("span.tag", `Up to ${kw(plan.gap_kw)} from the best`);
  const { v_min_pu: lowest, loading } = plan.margins;
  const restores = plan.sequence.reduce((sum, step) => sum + step.restores_kw, 0);
  const title = isWayBack ? "The way back" : TITLES[held.goal];
  const card = h(
    "section.card.plan",
    h("div.heading", h("h2", plan === held ? title : `Alternative ${preview.alternative}`), proof),
    tiles({
      Restores: kw(restores),
      "Left off": kw(leftOffKw(incident, plan)),
      "Lowest V": lowest?.toFixed(3),
      Loading: loading && percent(loading),
    }),
    h(
      "ol.steps",
      plan.sequence.map((step, index) => stepRow(step, index, plan, progress[index] ?? "pending")),
    ),
    outcome(plan, incident),
    plan.sequence.length > 0 &&
      h("button.back", { "data-key": "print", onclick: () => print() }, "Print the switching order"),
  );
  return [card, held.alternatives.length > 0 && !stepsDone(held) && phase === "proposed" && alternatives(incident)];
}
