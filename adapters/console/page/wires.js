// Lines and busbars, in the layout's own units, so that panning and zooming move one element.

import { fill, svg } from "page/dom.js";
import { asMap, isLateral } from "page/network.js";

function* stretches(points) {
  for (let i = 0; i + 3 < points.length; i += 2) yield points.slice(i, i + 4);
}

function distanceTo(x, y, [ax, ay, bx, by]) {
  const along = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
  const share = Math.min(Math.max(along, 0), 1);
  return Math.hypot(x - ax - share * (bx - ax), y - ay - share * (by - ay));
}

export function isByPowerFlow(layer) {
  return layer === "loading" || layer === "voltage";
}

export function loadingBand(share) {
  if (share === undefined) return "unrated";
  return share > 1.0005 ? "past" : share > 0.8 ? "near" : share > 0.5 ? "middling" : "easy";
}

export function voltageBand(volts, [low, high]) {
  if (volts === undefined) return "unrated";
  const room = Math.min(volts - low, high - volts);
  return room < -1e-4 ? "past" : room < 0.01 ? "near" : room < 0.025 ? "middling" : "easy";
}

export class Wires {
  element = svg("g.wires");

  constructor(network, drawing) {
    this.network = network;
    this.isMap = drawing.name === "map";
    this.buses = asMap(drawing.buses);
    this.switches = asMap(drawing.switches);
    this.coils = asMap(drawing.transformers);
    const bars = [...this.buses].filter(([, spot]) => spot[2] < spot[3]);
    const joints = [...this.#jointsOnBars(drawing.wires)];
    // The lines that leave each bar. It is coloured like the most loaded of them.
    this.waysOff = Map.groupBy(joints, (joint) => joint.bus);
    const pieces = [
      ...drawing.wires,
      ...bars.map(([bus, [x, , top, bottom]]) => ({
        bus,
        points: [x, top, x, bottom],
        shape: this.#isBusbar(bus) ? "busbar" : "bar",
      })),
      ...joints
        .filter((joint) => joint.wire.tie)
        .map(({ bus, at }) => ({ bus, points: [...at, ...at], shape: "joint" })),
    ];
    this.pieces = pieces.map((piece) => {
      const d = `M${piece.points.join(" ")}`;
      const zone = ("bus" in piece ? network.buses.get(piece.bus) : network.lines.get(piece.line)).zone;
      const path = svg("path", { d, "data-line": "bus" in piece ? null : piece.line });
      return { ...piece, d, zone, path, isLateral: isLateral(network.lines.get(piece.line)) };
    });
    this.spans = new Map(this.pieces.filter((piece) => !("bus" in piece)).map((piece) => [piece.line, piece]));
    this.halos = Object.fromEntries(
      ["faulted", "held", "past", "chosen"].map((name) => [name, svg(`path.halo.${name}`)]),
    );
    const [ties, rest] = [true, false].map((isTie) => this.pieces.filter((piece) => "tie" in piece === isTie));
    // The gap shows that a tie passes under a feeder and does not join it.
    this.gaps = svg("path.gaps");
    fill(
      this.element,
      Object.values(this.halos),
      ties.map((p) => p.path),
      this.gaps,
      rest.map((p) => p.path),
    );
  }

  paint(frame, layer, selected) {
    const haloed = { faulted: [], held: [], past: [], chosen: [] };
    const plain = [];
    const planned = new Set(frame.steps.map((step) => step.switch));
    for (const piece of this.pieces) {
      const isIdle = piece.tie?.some((id) => frame.opened.has(id));
      const isNamed = piece.tie?.some((id) => planned.has(id));
      const shape = piece.shape ?? (isIdle && !isNamed ? "idle" : piece.isLateral ? "lateral" : "");
      const classes = `wire ${shape} ${this.#colour(piece, frame, layer)}`;
      if (piece.classes !== classes) piece.path.setAttribute("class", (piece.classes = classes));
      const halo = [
        selected && piece[selected.kind] === selected.id && (selected.kind !== "bus" || piece.shape) && "chosen",
        selected?.kind === "switch" && piece.tie?.includes(selected.id) && "chosen",
        frame.faulted.has(piece.zone) && "faulted",
        frame.keptDark.has(piece.zone) && "held",
        loadingBand(frame.loadings.get(piece.line)) === "past" && "past",
      ].find(Boolean);
      if (halo) haloed[halo].push(piece.d);
      else if (!piece.tie && !this.isMap) plain.push(piece.d);
    }
    const trace = (path, parts) => path.getAttribute("d") !== parts.join("") && path.setAttribute("d", parts.join(""));
    for (const [name, parts] of Object.entries(haloed)) trace(this.halos[name], parts);
    trace(this.gaps, plain);
  }

  /** The class that colours whatever lies in a zone. */
  zoneColour(zone, frame, layer) {
    const feeder = frame.supply[zone];
    if (frame.faulted.has(zone)) return feeder === undefined ? "faulted dark" : "faulted";
    if (feeder === undefined) return this.network.normalSupply[zone] === undefined ? "dark" : "dark off";
    return feeder && layer === "feeders" && !this.network.isBusbarZone[zone] ? `feeder-${feeder.colour}` : "station";
  }

  /** Where an element is, in the layout's units. */
  placeOf({ kind, id }) {
    if (kind !== "line") return (kind === "bus" ? this.buses : this.switches).get(id);
    if (this.coils.has(id) || !this.spans.has(id)) return this.coils.get(id);
    const length = ([ax, ay, bx, by]) => Math.hypot(bx - ax, by - ay);
    const [ax, ay, bx, by] = [...stretches(this.spans.get(id).points)].sort((a, b) => length(b) - length(a))[0];
    return [(ax + bx) / 2, (ay + by) / 2, Math.atan2(by - ay, bx - ax)];
  }

  boxAround(points) {
    const box = { left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
    for (let i = 0; i < points.length; i += 2) {
      [box.left, box.right] = [Math.min(box.left, points[i]), Math.max(box.right, points[i])];
      [box.top, box.bottom] = [Math.min(box.top, points[i + 1]), Math.max(box.bottom, points[i + 1])];
    }
    return box;
  }

  get bounds() {
    const spots = [...this.buses.values()].flatMap((spot) => spot.slice(0, 2));
    return this.boxAround([...spots, ...this.pieces.flatMap((piece) => piece.points)]);
  }

  /** Each straight stretch, in pixels before the view's shift. */
  *onScreen({ sx, sy }) {
    for (const piece of this.pieces) {
      for (const [ax, ay, bx, by] of stretches(piece.points)) yield [piece, [ax * sx, ay * sy, bx * sx, by * sy]];
    }
  }

  nearest(x, y, view, within) {
    let found = null;
    for (const [piece, stretch] of this.onScreen(view)) {
      const distance = distanceTo(x, y, stretch);
      if (distance < within) [found, within] = [piece, distance];
    }
    const kind = found && ["line", "switch", "bus"].find((name) => name in found);
    return found && { kind, id: found[kind] };
  }

  /** Where a wire meets a bar above or below the bus's own dot. */
  *#jointsOnBars(wires) {
    for (const wire of wires) {
      const line = this.network.lines.get(wire.line);
      for (const bus of "bus" in wire ? [wire.bus] : [line.from, line.to]) {
        const [x, y, top, bottom] = this.buses.get(bus);
        const isOnBar = (at) => at[0] === x && at[1] !== y && at[1] >= top && at[1] <= bottom;
        const at = [wire.points.slice(0, 2), wire.points.slice(-2)].find(isOnBar);
        if (at) yield { bus, wire, at };
      }
    }
  }

  #isBusbar(bus) {
    return this.network.sources.has(bus) || this.network.isBusbarZone[this.network.buses.get(bus).zone];
  }

  #colour(piece, frame, layer) {
    const colour = this.zoneColour(piece.zone, frame, layer);
    if (!isByPowerFlow(layer) || colour !== "station") return colour;
    if (layer === "loading") {
      if (piece.shape === "busbar") return colour;
      const wires = piece.shape ? this.waysOff.get(piece.bus)?.map((joint) => joint.wire) : [piece];
      const shares = (wires ?? []).map((wire) => frame.loadings.get(wire.line));
      return loadingBand(shares.sort((a, b) => b - a)[0]);
    }
    const line = this.network.lines.get(piece.line);
    const buses = "bus" in piece ? [piece.bus] : [line.from, line.to];
    const live = buses.filter((bus) => this.network.buses.get(bus).zone === piece.zone);
    const bands = live.map((bus) => voltageBand(frame.voltages.get(bus), this.network.buses.get(bus).v_limits_pu));
    return ["past", "near", "middling", "easy"].find((band) => bands.includes(band)) ?? "unrated";
  }
}
