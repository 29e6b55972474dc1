// The network, indexed, and who feeds whom. Ids are users' text, so they key Maps and never plain objects.

import { listed } from "page/format.js";

const COLOURS = [0, 1, 2, 3, 4, 5, 6, 7];

export function asMap(object) {
  return new Map(Object.entries(object ?? {}));
}

/** The kind and the id of the device that a step moves. */
export function deviceOf(step) {
  const kind = ["switch", "tap", "capacitor", "generator", "load"].find((name) => name in step);
  return [kind, step[kind]];
}

/** Whether a line has fewer than three phases. */
export function isLateral(line) {
  return line?.phases?.replace("N", "").length < 3;
}

function indexed(items) {
  return new Map(items.map((item) => [item.id, item]));
}

export class Network {
  constructor(outline) {
    this.name = outline.name;
    this.drawings = outline.drawings;
    this.buses = indexed(outline.buses.map((bus) => ({ ...bus, loads: [], generators: [], capacitors: [] })));
    this.lines = indexed(outline.lines);
    this.switches = indexed(outline.switches);
    for (const [kind, byId] of Object.entries(outline.phases ?? {})) {
      for (const [id, phases] of Object.entries(byId)) this.lookUp({ kind, id }).phases = phases.toUpperCase();
    }
    this.sources = new Set(outline.sources.map((source) => source.bus));
    this.feeders = new Map(outline.feeders.map((feeder) => [feeder.head, feeder]));
    // For a feeder that a tie makes straight from a source.
    const unused = COLOURS.filter((colour) => !outline.feeders.some((feeder) => feeder.colour === colour));
    this.spareColours = unused.length ? unused : COLOURS;
    this.normallyOpen = new Set(outline.switches.filter((one) => !one.normally_closed).map((one) => one.id));
    this.units = new Map();
    for (const kind of ["load", "generator", "capacitor"]) {
      for (const unit of outline[`${kind}s`]) {
        this.buses.get(unit.bus)[`${kind}s`].push(unit);
        this.units.set(`${kind}:${unit.id}`, unit);
      }
    }
    this.ways = Array.from({ length: outline.zones }, () => []);
    for (const { id, zones } of outline.switches) {
      this.ways[zones[0]].push([id, zones[1]]);
      this.ways[zones[1]].push([id, zones[0]]);
    }
    this.isBusbarZone = this.ways.map((ways) => ways.filter(([id]) => this.feeders.has(id)).length > 3);
    this.normalSupply = this.supply(this.normallyOpen, new Set());
  }

  /** An element's or a device's id, with its name from the file if it has one. */
  titleOf({ kind, id }) {
    const name = this.#nameOf(kind, id);
    return name ? `${id} (${name})` : id;
  }

  stepInWords(step) {
    const name = this.#nameOf(...deviceOf(step));
    return name ? `${step.text} (${name})` : step.text;
  }

  /** The agent's words, with the name of each switch after its id. An id that is a number could be a figure. */
  withNames(text) {
    return text.replace(/[^\s,;:()']+(?=[\s,;:)]|$)/g, (id) =>
      this.switches.has(id) && Number.isNaN(Number(id)) ? this.titleOf({ kind: "switch", id }) : id,
    );
  }

  feedersNamed(heads) {
    const titles = heads.map((id) => this.titleOf({ kind: "switch", id }));
    return heads.length ? `${heads.length > 1 ? "feeders" : "feeder"} ${listed(titles, 4)}` : "no feeder";
  }

  /** A section by the switches that bound it, as a control room knows it. */
  section(boundary, most = 4) {
    const titles = boundary.map((id) => this.titleOf({ kind: "switch", id }));
    if (titles.length < 2) return titles.length ? `beyond ${titles[0]}` : "in the whole network";
    if (titles.length > most) return `between ${listed(titles, most - 1)} switches`;
    return `between ${titles.slice(0, -1).join(", ")} and ${titles.at(-1)}`;
  }

  /** Suspect elements as sections: each has its `zones`, its `boundary`, and an `element` to be marked on. */
  sectionsOf(elements) {
    const left = new Map(elements.map((element) => [this.lookUp(element)?.zone, element]));
    const all = new Map(left);
    const sections = [];
    for (const first of left.keys()) {
      const [zones, boundary] = [new Set([first]), []];
      for (const zone of zones) {
        left.delete(zone);
        for (const [id, beyond] of this.ways[zone] ?? []) all.has(beyond) ? zones.add(beyond) : boundary.push(id);
      }
      sections.push({ zones, boundary, element: all.get([...zones][Math.floor((zones.size - 1) / 2)]) });
    }
    return sections;
  }

  #nameOf(kind, id) {
    const { name } = this.units.get(`${kind}:${id}`) ?? this.lookUp({ kind: kind === "tap" ? "line" : kind, id }) ?? {};
    return name === id ? null : name;
  }

  /** An element is { kind, id }: a bus, a line or a switch. */
  lookUp({ kind, id }) {
    return { bus: this.buses, line: this.lines, switch: this.switches }[kind]?.get(id);
  }

  /** The element for a fault, such as "bus:5". */
  elementAt(place) {
    return { kind: place.startsWith("line:") ? "line" : "bus", id: place.slice(place.indexOf(":") + 1) };
  }

  /** The element on which a device is drawn. */
  elementOf(kind, id) {
    if (kind === "switch" || kind === "tap") return { kind: kind === "tap" ? "line" : kind, id };
    return { kind: "bus", id: this.units.get(`${kind}:${id}`)?.bus };
  }

  elementOfStep(step) {
    return this.elementOf(...deviceOf(step));
  }

  /** For each zone: its feeder, null at a source, or undefined where it is dark. */
  supply(opened, lostSources) {
    const feeder = new Array(this.ways.length);
    const order = [...this.sources].filter((bus) => !lostSources.has(bus)).map((bus) => this.buses.get(bus).zone);
    for (const zone of order) feeder[zone] = null;
    for (const zone of order) {
      for (const [id, beyond] of this.ways[zone]) {
        if (opened.has(id) || feeder[beyond] !== undefined) continue;
        const headed = this.feeders.get(id);
        const fresh = feeder[zone] ?? { head: id, colour: this.spareColours[zone % this.spareColours.length] };
        feeder[beyond] = headed?.zone === beyond ? headed : fresh;
        order.push(beyond);
      }
    }
    return feeder;
  }
}

export function openedAfter(opened, steps) {
  const after = new Set(opened);
  for (const step of steps) {
    if ("switch" in step) after[step.action === "open" ? "add" : "delete"](step.switch);
  }
  return after;
}

/** One moment of a network, as the diagram paints it. Only `opened` is needed. */
export function frameOf(network, given) {
  const opened = new Set(given.opened);
  const lostSources = new Set(given.lostSources);
  const faults = (given.faults ?? []).filter((place) => !place.startsWith("source:")).map(network.elementAt);
  return {
    opened,
    lostSources,
    sections: network.sectionsOf(faults),
    supply: network.supply(opened, lostSources),
    faulted: new Set(faults.map((element) => network.lookUp(element)?.zone)),
    keptDark: new Set(given.keptDark),
    trippedGenerators: new Set(given.trippedGenerators),
    switches: given.switches ?? new Map(),
    devices: given.devices ?? [],
    tags: given.tags ?? [],
    voltages: asMap(given.figures?.v_pu),
    phaseVoltages: asMap(given.figures?.v_pu_by_phase),
    currents: asMap(given.figures?.i_a),
    loadings: asMap(given.figures?.loading),
    steps: given.steps ?? [],
    stepsDone: given.stepsDone ?? 0,
    focus: given.focus,
  };
}
