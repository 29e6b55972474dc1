// The plan: its steps and their preview, its margins, the alternatives, and the decision on it.

import { act, actionButton, confirmed, returnToNormal } from "./actions.js";
import { ask } from "./connection.js";
import { h, tiles } from "./dom.js";
import { count, duration, kw, listed, percent, sentence } from "./format.js";
import { store, update } from "./store.js";

const TITLES = { restore: "Restoration plan", relieve: "Plan to relieve an overload", normal: "Return to normal" };

export function shownPlan() {
  const { plan } = store.state;
  return plan?.alternatives[store.preview?.alternative - 1] ?? plan;
}

/** `step` is how many steps are taken as done. Alternative 0 is the plan itself. */
export async function lookAhead(alternative, step) {
  const preview = { alternative, step, figures: null };
  update({ preview });
  const query = new URLSearchParams({ plan_id: store.state.plan.id, alternative, step });
  const { figures } = await ask(`preview?${query}`).catch(() => ({}));
  if (store.preview === preview) update({ preview: { ...preview, figures } });
}

function stepRow(step, index, plan, progress) {
  const { preview, network, diagram } = store;
  const isShown = preview?.step === index + 1;
  const onclick = () => {
    if (isShown) return update({ preview: null });
    diagram.bringIntoView([network.elementOfStep(step)]);
    lookAhead(preview?.alternative ?? 0, index + 1);
  };
  const [verb, ...rest] = step.text.split(" ");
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
          { "aria-label": `Step ${index + 1}, ${progress}` },
          progress === "done" ? "✓" : String(index + 1),
        ),
        h(
          "span.what",
          h("b", sentence(verb), " ", h("bdi", rest.join(" "))),
          progress === "sent" && h("em", "sent"),
          h("small", sentence(step.reason)),
        ),
        change !== 0 &&
          h(`span.change.${change > 0 ? "gain" : "loss"}`, `${change > 0 ? "+" : "−"}${kw(Math.abs(change))}`),
      ),
    ),
  ];
}

function outcome(plan) {
  const { v_min_pu: lowest, v_min_bus: bus, loading, loading_element: element } = plan.margins;
  const dark = plan.dark.map((area) => {
    const where = area.buses.length ? `${area.buses.length > 1 ? "Buses" : "Bus"} ${listed(area.buses, 6)}` : "A line";
    return [h("dt", "Stays dark"), h("dd", `${where} (${kw(area.kw)}): ${area.reason}`)];
  });
  const floor = store.network.buses.get(bus)?.v_limits_pu[0];
  return h(
    "dl.facts",
    lowest && [h("dt", "Lowest voltage"), h("dd", `${lowest.toFixed(3)} p.u. at bus ${bus} (limit ${floor})`)],
    loading && [h("dt", "Highest loading"), h("dd", `${percent(loading)} on ${element}`)],
    dark,
    Object.entries(plan.shed_kw).map(([load, power]) => [h("dt", "Shed"), h("dd", `${kw(power)} of load ${load}`)]),
    plan.proof && [h("dt", "Proof"), h("dd", sentence(plan.proof))],
    plan.notes.map((note) => [h("dt", "Note"), h("dd", sentence(note))]),
  );
}

function alternatives(held) {
  const chosen = store.preview?.alternative ?? 0;
  const row = (plan, index) => {
    const onclick = () =>
      index && index !== chosen ? lookAhead(index, plan.sequence.length) : update({ preview: null });
    const room = plan.margins.loading ? `, loading ${percent(plan.margins.loading)}` : "";
    const options = { "data-key": `alternative ${index}`, "aria-pressed": String(index === chosen), onclick };
    const summary = `${kw(plan.unserved_kw)} unserved${room}`;
    return h(
      "button.row",
      options,
      h("b", index ? `Alternative ${index}` : "The plan"),
      h("span", summary),
      h("small", plan.sequence.map((step) => step.text).join(", ")),
    );
  };
  const advice = "To have the agent take another way, tag a switch that it should not use.";
  return h("section.card", h("h2", "Alternatives"), [held, ...held.alternatives].map(row), h("p.soft", advice));
}

export function planCards() {
  const { state, preview } = store;
  const [held, plan] = [state.plan, shownPlan()];
  if (!held) return state.phase === "planning" && h("section.card", h("h2", "Planning…"));
  const progress = plan === held ? held.progress : [];
  const done = progress.filter((one) => one === "done").length;
  const proof = plan.optimal
    ? h("span.tag.good", "Proven optimal")
    : plan.gap_kw > 0 && h("span.tag", `Up to ${kw(plan.gap_kw)} from the best`);
  const { v_min_pu: lowest, loading } = plan.margins;
  const restores = plan.sequence.reduce((sum, step) => sum + step.restores_kw, 0);
  const card = h(
    "section.card.plan",
    h("div.heading", h("h2", plan === held ? TITLES[held.goal] : `Alternative ${preview.alternative}`), proof),
    tiles({
      Restores: kw(restores),
      "Left dark": kw(plan.unserved_kw),
      "Lowest V": lowest?.toFixed(3),
      Loading: loading && percent(loading),
    }),
    h(
      "ol.steps",
      plan.sequence.map((step, index) => stepRow(step, index, plan, progress[index] ?? "pending")),
    ),
    outcome(plan),
  );
  return [card, held.alternatives.length > 0 && done < held.sequence.length && alternatives(held)];
}

/** The id that a button sends is the one that was on show when the button was made. */
function approval({ id, sequence }) {
  const isAside = store.preview?.alternative > 0;
  const reject = async () => {
    const text = "The agent then holds until an operator resumes it.";
    if (await confirmed(`Reject plan ${id}?`, text, "Reject")) act("reject", { plan_id: id }, "Plan rejected");
  };
  const approve = () => act("approve", { plan_id: id });
  const warning = isAside
    ? "An alternative is on show. Go back to the plan to approve it."
    : store.hasPlanChanged && "The plan has changed. Read it again.";
  return [
    warning && h("p.doubt", warning),
    h("p.soft", "Plan ", h("code", id), `, ${count(sequence.length, "step")}`),
    h(
      "div.buttons",
      actionButton("button.primary.wide", "Approve and switch", approve, {
        "data-key": `approve ${id}`,
        disabled: store.isPlanFresh || isAside,
      }),
      actionButton("button", "Reject", reject),
    ),
  ];
}

export function decision() {
  const { plan, phase, incident, attention, needs_resume: needsResume } = store.state;
  if (plan?.awaits_approval)
    return store.tab === "incident"
      ? approval(plan)
      : h(
          "button.primary.wide",
          { onclick: () => update({ tab: "incident", past: null }) },
          "A plan awaits approval: show it",
        );
  const isAtRest = ["watching", "proposed", "crew", "holding", "restored"].includes(phase);
  const buttons = [
    (needsResume || phase === "holding") &&
      actionButton("button.primary.wide", "Resume", () => act("resume", {}, "Resumed")),
    isAtRest &&
      !needsResume &&
      (incident || attention.off_normal.length > 0) &&
      actionButton("button.wide", "Return to normal…", returnToNormal),
  ].filter(Boolean);
  const approved =
    plan?.approved_by && h("p.soft", "Plan ", h("code", plan.id), " was approved by ", h("bdi", plan.approved_by));
  return [approved, buttons.length > 0 && h("div.buttons", buttons)];
}
