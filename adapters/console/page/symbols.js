// The symbols, each about its own origin. Shape tells the kind and filling the position, so colour is never needed.

import { svg } from "page/dom.js";

const SWITCH_SHAPES = {
  breaker: "M-7.5-7.5h15v15h-15z",
  recloser: "M-8 0a8 8 0 1 0 16 0a8 8 0 1 0-16 0z",
  load_break: "M0-8L8 0L0 8L-8 0z",
  sectionalizer: "M0-9.5L8.5 6H-8.5z",
  fuse: "M-9-4.5h18v9h-18z",
};

export const SWITCH_KINDS = {
  breaker: "Breaker",
  recloser: "Recloser",
  load_break: "Load-break switch",
  sectionalizer: "Sectionalizer",
  fuse: "Fuse",
};

/** Each condition of a device: its letter, and its meaning. */
export const CONDITIONS = {
  failed: ["✕", "Failed"],
  unknown: ["!", "Position unknown"],
  open_poles: ["P", "Pole open"],
  stale: ["?", "Stale"],
  tagged: ["T", "Tagged"],
  local: ["L", "Local"],
  locked: ["K", "Locked"],
  manual: ["M", "Manual"],
};

export function switchSymbol(kind, isOpen, isOffNormal) {
  return [
    isOffNormal && svg("rect.off-normal", { x: -12.5, y: -12.5, width: 25, height: 25, rx: 5 }),
    svg(`path.body.${isOpen ? "open" : "closed"}`, { d: SWITCH_SHAPES[kind] }),
  ];
}

export function badge(condition) {
  const box = svg("rect", { x: -6.5, y: -6.5, width: 13, height: 13, rx: 3 });
  return svg(`g.badge.${condition}`, box, svg("text", { y: 3.6 }, CONDITIONS[condition][0]));
}

/** A pennant, or an arrow at `degrees` where the indicator gives a direction. Hollow if it is from an earlier event. */
export function flagSymbol(flag, degrees = 0) {
  const isDirected = flag === "forward" || flag === "reverse";
  const d = isDirected ? "M-7-2.2h7v-4L8 0L0 6.2v-4h-7z" : "M-5 7V-7h1.6L7-3L-3 1v6z";
  const transform = isDirected && `rotate(${degrees + (flag === "reverse" ? 180 : 0)})`;
  return svg(`path.flag.${flag === "old" ? "old" : ""}`, { d, transform });
}

export function faultSymbol() {
  return [svg("circle.fault-disc", { r: 11.5 }), svg("path.bolt", { d: "M2.5-8.5L-5 1.5h4.2L-2.5 8.5L5-1.5H.8z" })];
}

export function sourceSymbol(isLost) {
  const d = isLost ? "M-5.5-5.5l11 11m0-11l-11 11" : "M-6.5 0q3.25-8 6.5 0t6.5 0";
  return [svg(`circle.unit.${isLost ? "lost" : ""}`, { r: 11.5 }), svg(`path.mark.${isLost ? "lost" : ""}`, { d })];
}

export function coilSymbol(kind, degrees) {
  if (kind === "regulator") return [svg("circle.unit", { r: 8 }), svg("path.mark", { d: "M-9 9L9-9m-6 0h6v6" })];
  const rings = [-5, 5].map((cx) => svg("circle.unit", { cx, r: 8 }));
  return svg("g", { transform: `rotate(${degrees})` }, rings, svg("circle.mark", { cx: -5, r: 8 }));
}

export function generatorSymbol(isOff) {
  const stroke = isOff && svg("path.mark.lost", { d: "M-8 8L8-8" });
  return [svg("circle.unit", { r: 7.5 }), svg("text.letter", { y: 3.6 }, "G"), stroke];
}

export function capacitorSymbol() {
  return svg("path.mark", { d: "M0-8v5.5M-6-2.5h12M-6 2h12M0 2v5" });
}

export function stepWidth(text) {
  return Math.max(18, 8 + 6 * text.length);
}

export function stepSymbol(text, isDone) {
  const width = stepWidth(text);
  const box = svg("rect", { x: -width / 2, y: -9, width, height: 18, rx: 9 });
  return svg(`g.step-number.${isDone ? "done" : ""}`, box, svg("text", { y: 4 }, text));
}
