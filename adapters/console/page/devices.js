// Devices that need attention, the feeders' modes, and the actions on one selected element.

import { act, actionButton, confirmed, modeSelect, simulate } from "page/actions.js";
import { conditionsOf, details, devicesOn, settingOf } from "page/details.js";
import { h } from "page/dom.js";
import { sentence, tagInWords } from "page/format.js";
import { chip, chips } from "page/incident.js";
import { select, store } from "page/store.js";

const MOST_ROWS = 60;
const TROUBLES = ["failed", "unknown", "open_poles", "tagged", "local", "stale"];

function needsAttention(news) {
  return TROUBLES.some((key) => news[key]);
}

/** Each as [kind, id, news], the worst first. */
export function troubled({ switches, devices }) {
  const all = [
    ...[...switches].map(([id, news]) => ["switch", id, news]),
    ...devices.map((device) => [device.kind, device.id, device]),
  ];
  const rank = ([, , news]) => TROUBLES.findIndex((key) => news[key]);
  return all.filter(([, , news]) => needsAttention(news)).sort((a, b) => rank(a) - rank(b));
}

function asking(text, question, consequence, action, id) {
  const onclick = async () =>
    (await confirmed(question, consequence, text)) && act(action, { switch: id }, `${text}: ${id}`);
  return actionButton("button", text, onclick, { "data-key": `${action} ${id}` });
}

function tagsOn(id) {
  return store.state.tags.filter((tag) => tag.switch === id).map((tag) => h("small.tagged", tagInWords(tag)));
}

async function tag(id) {
  const input = h("input", { maxlength: 500, autocomplete: "off" });
  const body = [h("p", "The agent will not operate it."), h("label", "Reason (optional)", input)];
  if (await confirmed(`Tag ${store.network.titleOf({ kind: "switch", id })}?`, body, "Tag"))
    act("tag", { switch: id, reason: input.value.replace(/\s+/g, " ").trim() || undefined }, `Tagged ${id}`);
}

function remedies(kind, id, news) {
  return [
    news.failed &&
      asking(
        "Clear failed",
        `Clear the failed mark of ${id}?`,
        "The agent may then operate it again.",
        "clear_failed",
        id,
      ),
    news.tagged &&
      kind === "switch" &&
      asking(
        "Remove tag",
        `Remove the tag from ${id}?`,
        [tagsOn(id), h("p", "The agent may then operate it, and energise what lies beyond it.")],
        "untag",
        id,
      ),
  ];
}

export function deviceCards() {
  const { state, network } = store;
  const found = troubled(state);
  const trouble = ([kind, id, news]) =>
    h(
      "li",
      chip(network.elementOf(kind, id), network.titleOf({ kind, id })),
      h("span", conditionsOf(news).join("; "), kind === "switch" && tagsOn(id)),
      remedies(kind, id, news),
    );
  const feeder = ({ head, mode, own_mode: own }) =>
    h(
      "li",
      h(`i.swatch.feeder-${network.feeders.get(head)?.colour}`),
      chip({ kind: "switch", id: head }),
      h("span", own && own !== mode ? `Set to ${own}; a stricter mode holds` : ""),
      modeSelect(mode, head),
    );
  const setting = (device) =>
    h(
      "li",
      chip(network.elementOf(device.kind, device.id), network.titleOf(device)),
      h("span", `${sentence(device.kind)}: ${settingOf(device)}`),
    );
  const rows = (items, row) =>
    h(
      "ul.rows",
      items.slice(0, MOST_ROWS).map(row),
      items.length > MOST_ROWS && h("li.soft", `and ${items.length - MOST_ROWS} more`),
    );
  return [
    h(
      "section.card",
      h("h2", "Needing attention"),
      found.length ? rows(found, trouble) : h("p.soft", "None is failed, stale, tagged or under local control."),
    ),
    state.attention.off_normal.length > 0 &&
      h("section.card", h("h2", "Switches off normal"), h("p", chips(state.attention.off_normal))),
    h(
      "section.card",
      h("h2", "Feeders"),
      h("p.soft", "The stricter of a feeder's mode and the system's holds."),
      h("ul.rows", state.feeders.map(feeder)),
    ),
    state.devices.length > 0 && h("section.card", h("h2", "Other controls"), rows(state.devices, setting)),
  ];
}

function switchActions(id, frame) {
  const news = frame.switches.get(id);
  const mark = (position) => {
    const consequence = `It does not report, so the agent takes your word that it is ${position}.`;
    return asking(`Mark ${position}`, `Is ${id} ${position}?`, consequence, `mark_${position}`, id);
  };
  const marks = news.unknown
    ? ["open", "closed"]
    : news.stale || news.never_heard
      ? [frame.opened.has(id) ? "closed" : "open"]
      : [];
  return [
    !news.tagged && actionButton("button", "Tag…", () => tag(id)),
    remedies("switch", id, news),
    marks.map(mark),
    store.session.simulator &&
      actionButton("button.simulated", "Make it stick", () =>
        simulate({ do: "fail", device: id, mode: "stuck" }, `${id} will not move`),
      ),
  ];
}

function placeActions(element, frame) {
  const fault = (place, done) => () => simulate({ do: "fault", place }, done).then(() => select(null));
  const isSource = element.kind === "bus" && store.network.sources.has(element.id);
  return [
    devicesOn(store.network, frame, element).map((device) => remedies(device.kind, device.id, device)),
    store.session.simulator && [
      actionButton("button.simulated", "Put a fault here", fault(`${element.kind}:${element.id}`, "Fault injected")),
      isSource && actionButton("button.simulated", "Lose this source", fault(`source:${element.id}`, "Source lost")),
    ],
  ];
}

/** Actions are offered only on the live picture. */
export function inspector({ network, frame, selected }, isLive) {
  const actions =
    isLive && (selected.kind === "switch" ? switchActions(selected.id, frame) : placeActions(selected, frame));
  const close = h("button.close", { "aria-label": "Close", "data-key": "close", onclick: () => select(null) }, "×");
  return [...details(network, frame, selected), close, h("div.buttons", actions)];
}
