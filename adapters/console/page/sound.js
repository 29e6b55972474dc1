// The optional sound. It repeats while an alarm of high or medium priority is unacknowledged, or the agent is lost.

import { update } from "page/store.js";

const CHOICE_KEY = "feedermend-sound";
const EVERY_MS = 5000;
const PITCHES_HZ = { high: [880, 880, 880], medium: [587] };

let [audio, causes, silenced, timer] = [null, [], new Set(), 0];

export function isSoundOn() {
  return localStorage.getItem(CHOICE_KEY) === "on";
}

/** A browser plays nothing until the page has been touched. */
export function isSoundBlocked() {
  return isSoundOn() && audio?.state !== "running";
}

export function isSounding() {
  return isSoundOn() && causes.some(({ id }) => !silenced.has(id));
}

function play(priority) {
  PITCHES_HZ[priority].forEach((frequency, index) => {
    const tone = new OscillatorNode(audio, { frequency });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(audio.currentTime + index * 0.25);
    tone.stop(audio.currentTime + index * 0.25 + 0.16);
  });
}

function ring() {
  clearTimeout(timer);
  if (!isSounding()) return;
  const isHigh = causes.some(({ id, priority }) => priority === "high" && !silenced.has(id));
  if (!isSoundBlocked()) play(isHigh ? "high" : "medium");
  timer = setTimeout(ring, EVERY_MS);
}

function wake() {
  if (!isSoundBlocked()) return;
  audio ??= new AudioContext();
  audio.resume().then(() => {
    ring();
    update();
  });
}

export function toggleSound() {
  localStorage.setItem(CHOICE_KEY, isSoundOn() ? "off" : "on");
  wake();
  ring();
  update();
}

/** Until the next new alarm. It acknowledges nothing. */
export function silence() {
  silenced = new Set(causes.map(({ id }) => id));
  update();
}

export function soundFor(alarms, isLost) {
  const before = new Set(causes.map(({ id }) => id));
  causes = [...alarms.filter(({ priority }) => priority !== "low"), ...(isLost ? [{ id: "", priority: "high" }] : [])];
  silenced = new Set(causes.map(({ id }) => id).filter((id) => silenced.has(id)));
  if (causes.some(({ id }) => !before.has(id))) ring();
}

for (const name of ["pointerup", "keydown"]) addEventListener(name, wake);
