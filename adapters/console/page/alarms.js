// The alarms: the most pressing in a line under the header, and all of them in a list that can be searched.

import { act, actionButton } from "page/actions.js";
import { choose } from "page/choosing.js";
import { ask } from "page/connection.js";
import { byId, h, redraw } from "page/dom.js";
import { clock, count, dayAndTime, sentence } from "page/format.js";
import { isSoundBlocked, isSoundOn, isSounding, silence, soundFor, toggleSound } from "page/sound.js";
import { mayAct, store, update } from "page/store.js";

/** A shape and a word for each, so that colour is never needed. */
const PRIORITIES = { high: "▲ High", medium: "◆ Medium", low: "▼ Low" };
const MOST_SHOWN = 100;

const rank = ({ priority }) => Object.keys(PRIORITIES).indexOf(priority);
/** Oldest first among equals, so that a new alarm does not push the others from under the pointer. */
const byPriority = (alarms) => alarms.toSorted((a, b) => rank(a) - rank(b) || a.at - b.at);

export function unacknowledged({ alarms, unseen_alarms: unseen }) {
  return byPriority([...alarms.filter((alarm) => !alarm.acknowledged_by), ...unseen]).sort(
    (a, b) => hasEnded(a) - hasEnded(b),
  );
}

/** A momentary alarm ends as it is raised, which does not mean that its cause is over. */
const hasEnded = (alarm) => alarm.ended_at > alarm.at;

function priorityTag(alarm) {
  return h(`span.priority.${hasEnded(alarm) ? "ended" : alarm.priority}`, PRIORITIES[alarm.priority]);
}

function textOf(alarm) {
  return sentence(store.network.withNames(alarm.text));
}

function acknowledgeButton({ id }) {
  const onclick = () => act("acknowledge", { alarm: id }, "Acknowledged");
  return actionButton("button", "Acknowledge", onclick, { "data-key": `acknowledge ${id}` });
}

export function drawAnnunciator() {
  const waiting = unacknowledged(store.state);
  const [first] = waiting;
  soundFor(waiting, store.isLost);
  const standing = store.state.alarms.length;
  const sound = isSoundBlocked() ? "Sound: press a key" : `Sound ${isSoundOn() ? "on" : "off"}`;
  redraw(byId("annunciator"), [first, waiting.length, standing, sound, isSounding(), mayAct()], () => [
    first
      ? [
          priorityTag(first),
          h("p", { role: "status", title: textOf(first) }, hasEnded(first) && "Ended: ", textOf(first)),
        ]
      : h("p.soft", standing ? `${count(standing, "alarm")} standing, all acknowledged` : "No alarm"),
    waiting.length > 1 && h("small", `and ${waiting.length - 1} more`),
    first && acknowledgeButton(first),
    isSounding() && h("button", { "data-key": "silence", onclick: silence }, "Silence"),
    h("button", { "data-key": "sound", "aria-pressed": String(isSoundOn()), onclick: toggleSound }, sound),
  ]);
}

let loadedFor = null;

/** The ended ones are not in the state, so they are fetched whenever the others change. */
export async function loadAlarmLog() {
  const { alarms, unseen_alarms: unseen } = store.state;
  const signature = JSON.stringify([alarms, unseen].flat().map((alarm) => [alarm.id, alarm.acknowledged_by]));
  if (signature === loadedFor && store.alarmLog) return;
  [loadedFor, store.alarmLog] = [signature, store.alarmLog ?? []];
  const answer = await ask("alarms").catch(() => (loadedFor = null));
  if (answer && loadedFor === signature) update({ alarmLog: answer.alarms });
}

function alarmRow(alarm) {
  const { id, at, incident, acknowledged_by: seenBy, acknowledged_at: seenAt, ended_at: endedAt } = alarm;
  const isOpen = store.state.incidents.some((one) => one.id === incident);
  const about = isOpen
    ? h("button.link", { "data-key": `about ${id}`, onclick: () => choose(incident) }, `Incident ${incident}`)
    : incident && h("small", `Incident ${incident}`);
  return h(
    `li.${seenBy ? "" : "unseen"}`,
    priorityTag(alarm),
    h("p", textOf(alarm)),
    h("small", dayAndTime(at), hasEnded(alarm) && `, ended ${clock(endedAt)}`, " ", about),
    seenBy
      ? h("small", "Acknowledged by ", h("bdi", seenBy), seenAt && ` at ${clock(seenAt)}`)
      : acknowledgeButton(alarm),
  );
}

function matches(alarm, query) {
  const { priority, kind, incident, acknowledged_by: seenBy, at } = alarm;
  const text = [textOf(alarm), priority, kind, incident, seenBy, dayAndTime(at)].join(" ").toLowerCase();
  return query
    .toLowerCase()
    .split(/\s+/)
    .every((word) => text.includes(word));
}

export function alarmCards() {
  const { state, alarmLog, alarmQuery } = store;
  const current = new Set([...state.alarms, ...state.unseen_alarms].map(({ id }) => id));
  const groups = Object.entries({
    Standing: byPriority(state.alarms),
    "Not standing, and not acknowledged": byPriority(state.unseen_alarms),
    Earlier: (alarmLog ?? []).filter((alarm) => alarm.ended_at && !current.has(alarm.id)),
  })
    .map(([title, alarms]) => [title, alarms.filter((alarm) => matches(alarm, alarmQuery))])
    .filter(([, alarms]) => alarms.length);
  const onShow = groups.flatMap(([, alarms]) => alarms.slice(0, MOST_SHOWN));
  const unseen = onShow.filter((alarm) => !alarm.acknowledged_by && current.has(alarm.id));
  const acknowledgeAll = async () => {
    for (const { id } of unseen) if (!(await act("acknowledge", { alarm: id }))) return;
  };
  const card = ([title, alarms]) =>
    h(
      "section.card",
      h("h2", `${title}: ${alarms.length}`),
      h("ul.alarms", alarms.slice(0, MOST_SHOWN).map(alarmRow)),
      alarms.length > MOST_SHOWN && h("p.soft", `Search to see the other ${alarms.length - MOST_SHOWN}.`),
    );
  // Its key changes with the list, so that a press never covers an alarm that came after the keyboard got there.
  const key = `acknowledge ${unseen.map(({ id }) => id)}`;
  return [
    unseen.length > 1 &&
      actionButton("button", `Acknowledge these ${unseen.length}`, acknowledgeAll, { "data-key": key }),
    groups.length ? groups.map(card) : h("section.card", h("p.soft", alarmQuery ? "No alarm matches." : "No alarm.")),
  ];
}

byId("alarm-search").addEventListener("input", ({ target }) => update({ alarmQuery: target.value.trim() }));
