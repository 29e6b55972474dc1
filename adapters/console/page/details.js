// One element in words, for the tooltip and the inspector.

import { h } from "page/dom.js";
import { clock, count, kw, number, percent, sentence, tagInWords } from "page/format.js";
import { SWITCH_KINDS } from "page/symbols.js";

const FLAGS = {
  set: "Set",
  forward: "Set, away from its bus",
  reverse: "Set, towards its bus",
  old: "Latched from an earlier event",
};

function supplyOf(zone, frame) {
  const feeder = frame.supply[zone];
  if (frame.faulted.has(zone)) return feeder === undefined ? "Faulted zone, off" : "Faulted zone, LIVE";
  if (feeder === undefined) return frame.keptDark.has(zone) ? "Held off" : "Off";
  return feeder ? `Live, from feeder ${feeder.head}` : "Live, at a source";
}

function phasesInWords(phases) {
  return `${phases.length > 1 ? "phases" : "phase"} ${[...phases.toUpperCase()].join(", ")}`;
}

function readings(measured) {
  const parts = [
    "i_a" in measured && `${number(measured.i_a)} A`,
    "p_kw" in measured && kw(measured.p_kw),
    "v_pu" in measured && `${measured.v_pu.toFixed(3)} p.u.`,
  ];
  return parts.filter(Boolean).join(", ");
}

function byPhase(values, inWords) {
  return Object.entries(values ?? {}).map(([phase, value]) => [`Phase ${phase.toUpperCase()}`, inWords(value)]);
}

export function conditionsOf(news) {
  const silence = news.never_heard ? "never heard" : news.heard_at ? `last heard ${clock(news.heard_at)}` : "silent";
  return [
    news.failed && `Failed: ${news.failed}`,
    news.unknown && "Position unknown",
    news.open_poles && `Open on ${phasesInWords(news.open_poles)} only`,
    news.stale && `Stale: ${silence}`,
    news.tagged && "Tagged",
    news.local && "Under local control",
    news.lockout && "Locked out",
  ].filter(Boolean);
}

export function settingOf(device) {
  if (device.kind === "generator") return `${kw(device.p_kw)}, ${number(device.q_kvar ?? 0)} kvar`;
  return device.kind === "load" ? `${percent(device.shed)} shed` : `position ${device.position}`;
}

function ofSwitch(item, frame) {
  const news = frame.switches.get(item.id) ?? {};
  const isOpen = frame.opened.has(item.id);
  const normal = isOpen === item.normally_closed ? `, normally ${isOpen ? "closed" : "open"}` : "";
  return [
    [
      "Position",
      `${isOpen ? "Open" : "Closed"}${normal}${news.stale || news.unknown || news.never_heard ? " (not confirmed)" : ""}`,
    ],
    ["Supply", !isOpen && supplyOf(item.zones[1], frame)],
    [
      "Condition",
      [...conditionsOf(news), item.locked && "Locked", !item.remote && "Manual"].filter(Boolean).join("; "),
    ],
    ...frame.tags.filter((tag) => tag.switch === item.id).map((tag) => ["Tag", tagInWords(tag)]),
    ["Fault flag", [FLAGS[news.flag], news.flagged_phases && phasesInWords(news.flagged_phases)].filter(Boolean).join(", on ")],
    ["Measured", readings(news)],
    ...byPhase(news.phases, readings),
    ["Switches", item.make_break_a ? `Up to ${number(item.make_break_a)} A` : "Only with no current"],
    ["At bus", item.bus],
  ];
}

function ofLine(line, frame) {
  const [amperes, share] = [frame.currents.get(line.id), frame.loadings.get(line.id)];
  return [
    ["Supply", supplyOf(line.zone, frame)],
    ["Buses", `${line.from} to ${line.to}`],
    ["Current", amperes !== undefined && `${number(amperes)} A${share ? `, ${percent(share)} of its rating` : ""}`],
    ["Rating", line.i_max_a && `${number(line.i_max_a)} A`],
  ];
}

function ofBus(bus, frame) {
  const sum = (units, key) => units.reduce((total, unit) => total + (unit[key] ?? 0), 0);
  const [volts, customers] = [frame.voltages.get(bus.id), sum(bus.loads, "customers")];
  const off = bus.generators.filter((unit) => frame.trippedGenerators.has(unit.id)).length;
  return [
    ["Supply", frame.lostSources.has(bus.id) ? "Source lost" : supplyOf(bus.zone, frame)],
    ["Voltage", `${volts ? `${volts.toFixed(3)} p.u. of ` : ""}${bus.kv} kV`],
    ...byPhase(frame.phaseVoltages.get(bus.id), (perUnit) => `${perUnit.toFixed(3)} p.u.`),
    [
      "Nominal load",
      bus.loads.length && `${kw(sum(bus.loads, "p_kw"))}${customers ? `, ${count(customers, "customer")}` : ""}`,
    ],
    ...bus.loads
      .filter((load) => load.name || load.priority !== 1)
      .map(({ id, name, priority, p_kw: power }) => [
        `${priority > 1 ? "★ " : ""}${name ?? `Load ${id}`}`,
        `${kw(power)}${priority === 1 ? "" : `, priority ${priority}`}`,
      ]),
    ...[...bus.generators, ...bus.capacitors].filter((unit) => unit.name).map((unit) => [unit.id, unit.name]),
    ["Generation", bus.generators.length && `${kw(sum(bus.generators, "p_kw"))}${off ? `, ${off} tripped` : ""}`],
    ["Capacitors", bus.capacitors.map((bank) => `${bank.steps} × ${number(bank.step_kvar)} kvar`).join(", ")],
  ];
}

export function kindOf(element, item) {
  return element.kind === "switch" ? SWITCH_KINDS[item.kind] : sentence(item.kind ?? "bus");
}

/** The taps, capacitors, generators and loads that are drawn on an element. */
export function devicesOn(network, frame, element) {
  return frame.devices.filter((device) => {
    const { kind, id } = network.elementOf(device.kind, device.id);
    return kind === element.kind && id === element.id;
  });
}

export function details(network, frame, element) {
  const item = network.lookUp(element);
  const rows = { switch: ofSwitch, line: ofLine, bus: ofBus }[element.kind](item, frame);
  rows.splice(1, 0, ["Phases", item.phases && [...item.phases].join(", ")]);
  for (const device of devicesOn(network, frame, element)) {
    rows.push([`${sentence(device.kind)} ${device.id}`, [settingOf(device), ...conditionsOf(device)].join("; ")]);
  }
  return [
    h("h3.element", h("small", kindOf(element, item)), h("bdi", item.id), item.name && h("bdi.name", item.name)),
    h(
      "dl.facts",
      rows.filter(([, text]) => text).map(([label, text]) => [h("dt", label), h("dd", text)]),
    ),
  ];
}
