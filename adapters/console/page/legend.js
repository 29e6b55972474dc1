// The key to the diagram.

import { h, svg } from "page/dom.js";
import { isLateral } from "page/network.js";
import { CONDITIONS, badge, capacitorSymbol, coilSymbol, faultSymbol, flagSymbol } from "page/symbols.js";
import { generatorSymbol, sourceSymbol, stepSymbol, switchSymbol } from "page/symbols.js";

const SCALES = {
  loading: { easy: "Up to 50%", middling: "50–80%", near: "80–100%", past: "Overloaded", unrated: "No rating" },
  voltage: { easy: "0.025 p.u. or more to spare", middling: "0.01–0.025", near: "Under 0.01", past: "Past a limit" },
};
const KINDS = {
  breaker: "Breaker",
  recloser: "Recloser",
  load_break: "Load-break",
  sectionalizer: "Sectionalizer",
  fuse: "Fuse",
};

function entry(text, drawing, classes = "") {
  return h(
    "li",
    svg("svg", { viewBox: "-14 -14 28 28", "aria-hidden": "true" }, svg("g", { class: classes }, drawing)),
    text,
  );
}

function wire(classes) {
  return svg("path", { class: `wire ${classes}`, d: "M-14 0H14" });
}

/** Only what this network has, and of the conditions only those that some device is in. */
export function legendFor(network, frame, layer) {
  const switches = [...network.switches.values()];
  const buses = [...network.buses.values()];
  const news = [
    ...frame.switches.values(),
    ...frame.devices,
    ...switches.map((one) => ({ locked: one.locked, manual: !one.remote })),
  ];
  const conditions = Object.keys(CONDITIONS).filter((name) => news.some((one) => one[name]));
  const kinds = Object.keys(KINDS).filter((kind) => switches.some((one) => one.kind === kind));
  const coils = ["transformer", "regulator"].filter((kind) =>
    [...network.lines.values()].some((line) => line.kind === kind),
  );
  const has = {
    laterals: [...network.lines.values()].some(isLateral),
    held: frame.keptDark.size > 0,
    unsure: frame.sections.some(({ zones }) => zones.size > 1),
    steps: frame.steps.length > 0,
    old: news.some((one) => one.flag === "old"),
  };
  const build = () => [
    entry("Source", sourceSymbol(false)),
    kinds.map((kind) => entry(KINDS[kind], switchSymbol(kind, false), "switch station")),
    entry("Open", switchSymbol("breaker", true), "switch"),
    entry("Off normal", switchSymbol("breaker", true, true), "switch"),
    coils.map((kind) => entry(kind === "regulator" ? "Regulator" : "Transformer", coilSymbol(kind, 0))),
    buses.some((bus) => bus.generators.length) && entry("Generator", generatorSymbol(false)),
    buses.some((bus) => bus.capacitors.length) && entry("Capacitor", capacitorSymbol()),
    has.laterals && entry("One or two phases", wire("lateral station")),
    entry("Off", wire("dark off")),
    has.held && entry("Held off", [svg("path.halo.held", { d: "M-10 0H10" }), wire("dark off")]),
    entry("Fault", faultSymbol()),
    has.unsure && entry("Fault, somewhere in the shading", faultSymbol(), "unsure"),
    buses.some((bus) => bus.loads.some((load) => load.priority > 1)) && h("li", "★ Priority load"),
    entry("Flag", flagSymbol("set")),
    has.old && entry("Old flag", flagSymbol("old")),
    conditions.map((name) => entry(CONDITIONS[name][1], svg("g", { transform: "scale(1.4)" }, badge(name)))),
    has.steps && entry("Step", stepSymbol("1", false)),
    Object.entries(SCALES[layer] ?? {}).map(([band, text]) => entry(text, wire(band))),
  ];
  return { inputs: [network.name, kinds, coils, conditions, has, layer], build };
}
