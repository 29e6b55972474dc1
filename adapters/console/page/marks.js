// What is drawn on the wires, and at which zoom. Anything abnormal is drawn at every zoom.

import { svg } from "page/dom.js";
import { kw, number, percent } from "page/format.js";
import { isLateral } from "page/network.js";
import { CONDITIONS, badge, capacitorSymbol, coilSymbol, faultSymbol, flagSymbol } from "page/symbols.js";
import { generatorSymbol, sourceSymbol, switchSymbol } from "page/symbols.js";
import { isByPowerFlow, loadingBand, voltageBand } from "page/wires.js";

// The least pitch, in pixels, at which ordinary things appear.
const FROM = { ties: 7, switches: 21, buses: 9, names: 30, loads: 72 };
const MOST_MARKED = 16; // of one section's switches, or of the priority loads that are off
const AROUND = "n s ne nw se sw e w";

export class Marks {
  constructor({ network, wires, overlay, view, frame, layer, selected }) {
    Object.assign(this, { network, wires, overlay, view, frame, layer, selected });
    this.scale = Math.min(Math.max(view.pitch / 62, 0.5), 1.15);
    this.boldScale = Math.max(this.scale, view.pitch < FROM.switches ? 0.7 : 0.85);
    this.planned = new Map();
    frame.steps.forEach((step, index) => {
      const { kind, id } = network.elementOfStep(step);
      this.planned.set(`${kind}:${id}`, [...(this.planned.get(`${kind}:${id}`) ?? []), index]);
    });
    this.bounding = new Set(frame.sections.flatMap(({ boundary }) => boundary.slice(0, MOST_MARKED)));
    const shed = new Set(frame.devices.filter((device) => device.shed > 0).map((device) => device.id));
    const isOff = (load) => shed.has(load.id) || frame.supply[network.buses.get(load.bus).zone] === undefined;
    const off = [...network.units.values()].filter((unit) => unit.priority > 1 && isOff(unit));
    this.vitalOff = new Set(off.sort((a, b) => b.priority - a.priority).slice(0, MOST_MARKED));
  }

  draw() {
    const { network, frame } = this;
    for (const [, stretch] of this.wires.onScreen(this.view)) this.overlay.avoid(stretch);
    for (const [kind, items] of [
      ["bus", network.buses],
      ["line", network.lines],
      ["switch", network.switches],
    ]) {
      for (const item of items.values()) {
        const spot = this.#spot({ kind, id: item.id });
        if (spot) this[kind](item, spot);
      }
    }
    frame.sections.forEach((section) => this.#fault(section));
    for (const device of frame.devices) {
      const spot = this.#spot(network.elementOf(device.kind, device.id));
      if (spot) this.#badges({ ...spot, key: `${device.kind}:${device.id}`, gap: 9 }, device);
    }
    this.#ring(frame.focus, "focus");
    this.#ring(this.selected, "chosen");
  }

  bus(bus, place) {
    const { frame, overlay, view, layer } = this;
    const colour = this.wires.zoneColour(bus.zone, frame, layer);
    const isSource = this.network.sources.has(bus.id);
    const volts = frame.voltages.get(bus.id);
    const band = voltageBand(volts, bus.v_limits_pu);
    const spot = { ...place, gap: isSource ? 12.5 * this.boldScale : 5.5 * this.scale };
    if (isSource) {
      const isLost = frame.lostSources.has(bus.id);
      overlay.symbol({
        ...spot,
        scale: this.boldScale,
        look: ["source", isLost],
        build: () => sourceSymbol(isLost),
        layer: 1,
      });
    } else if (view.pitch >= FROM.buses) {
      const look = [`bus ${layer === "voltage" && colour === "station" ? band : colour}`];
      overlay.symbol({
        ...spot,
        scale: this.scale,
        look,
        build: () => svg("circle", { r: 4.3 }),
        isSlight: view.pitch < FROM.names,
      });
    }
    if (isSource || this.#isSingledOut(spot)) {
      const rank = this.planned.has(spot.key) ? 4 : 2;
      this.#label(spot, "name", this.#title(bus, true), "bus-name strong", rank, "s w e sw se n nw ne");
    } else if (view.pitch >= FROM.names) {
      this.#label(spot, "name", this.#title(bus), "bus-name minor", 0.6, "s sw se e w n");
    }
    this.#priorityLoads(bus, spot);
    if (band === "past" || (layer === "voltage" && this.#isWorthAFigure(band) && volts)) {
      const sign = band !== "past" ? "" : volts < bus.v_limits_pu[0] ? "▼ " : "▲ ";
      const rank = (band === "past" ? 1.7 : 0.8) + Math.abs(1 - volts) / 2;
      this.#label(spot, "volts", sign + volts.toFixed(3), `figure ${band}`, rank, AROUND);
    }
    const loadKw = bus.loads.reduce((sum, load) => sum + load.p_kw, 0);
    if (loadKw && !isByPowerFlow(layer) && view.pitch >= FROM.loads) {
      this.#label({ ...spot, gap: spot.gap + 13 }, "load", kw(loadKw), "load minor", 0.1, "s sw se");
    }
    if (view.pitch >= FROM.names) this.#units(bus, spot);
  }

  line(line, place) {
    const { frame, view } = this;
    const spot = { ...place, gap: 4 };
    const [a, b] = line.kind === "line" ? [] : [line.from, line.to].map((bus) => this.wires.buses.get(bus));
    if (a && Math.hypot((a[0] - b[0]) * view.sx, (a[1] - b[1]) * view.sy) > 36) {
      const scale = Math.max(this.scale, 0.7);
      spot.gap = 11 * scale;
      this.overlay.symbol({
        ...spot,
        scale,
        look: ["coil", spot.degrees],
        build: () => coilSymbol(line.kind, spot.degrees),
        layer: 1,
      });
    }
    if (this.#isSingledOut(spot) || (a && view.pitch >= FROM.names)) {
      const tap = frame.devices.find((device) => device.kind === "tap" && device.id === line.id);
      const [style, rank] = this.#isSingledOut(spot) ? ["strong", 4] : ["minor", 0.75];
      const title = this.#title(line, this.#isSingledOut(spot));
      this.#label(spot, "name", tap ? `${title}, tap ${tap.position}` : title, style, rank, AROUND);
    }
    if (isLateral(line) && view.pitch >= FROM.names) this.#label(spot, "phases", line.phases, "minor", 0.65, "n s e w");
    const [share, amperes] = [frame.loadings.get(line.id), frame.currents.get(line.id)];
    const band = loadingBand(share);
    if (band === "past" || (this.layer === "loading" && this.#isWorthAFigure(band) && amperes >= 0.5)) {
      const text = share === undefined ? `${number(amperes)} A` : `${band === "past" ? "▲ " : ""}${percent(share)}`;
      const rank = (band === "past" || band === "near" ? 2.5 : 0.75) + Math.min(share ?? 0, 2) / 10;
      this.#label(spot, "loading", text, `figure ${band}`, rank, "s n e w");
    }
  }

  switch(item, place) {
    const { frame, view } = this;
    const news = frame.switches.get(item.id) ?? {};
    const isOpen = frame.opened.has(item.id);
    const isOffNormal = isOpen === item.normally_closed;
    const isTroubled = news.failed || news.unknown || news.open_poles || news.tagged || news.local;
    const isBold = isOffNormal || isTroubled || this.bounding.has(item.id) || this.#isSingledOut(place);
    const feeder = this.network.feeders.get(item.id);
    const isMain = feeder || isOpen || item.kind === "recloser";
    if (!isBold && !news.flag && !news.stale && view.pitch < (isMain ? FROM.ties : FROM.switches)) return;
    const scale = isBold ? this.boldScale : isMain ? Math.max(this.scale, 0.58) : this.scale * 0.92;
    const spot = { ...place, gap: (isOffNormal ? 13.5 : 9.5) * scale };
    const colour = isOpen ? "" : this.wires.zoneColour(feeder?.zone ?? item.zones[1], frame, this.layer);
    const look = [
      `switch ${colour} ${isOpen ? "is-open" : "is-closed"} ${news.stale || news.unknown ? "doubtful" : ""}`,
    ];
    this.overlay.symbol({
      ...spot,
      scale,
      look,
      build: () => switchSymbol(item.kind, isOpen, isOffNormal),
      layer: isBold ? 1 : 0,
    });
    const fixed = view.pitch >= FROM.names ? { locked: item.locked, manual: !item.remote } : {};
    this.#badges(spot, { ...news, ...fixed, stale: news.stale && view.pitch >= FROM.switches });
    if (news.flag) {
      const isSlight = !isBold && view.pitch < FROM.switches;
      const beside = {
        key: `${spot.key} flag`,
        x: spot.x + spot.gap + (isSlight ? 0 : 5),
        y: spot.y - 3,
        scale: isSlight ? 0.45 : Math.max(scale, 0.75),
        gap: 5,
      };
      this.overlay.symbol({
        ...beside,
        look: ["", news.flag, spot.degrees],
        build: () => flagSymbol(news.flag, spot.degrees),
        layer: 2,
      });
    }
    const isUpright = Math.abs(Math.sin((spot.degrees * Math.PI) / 180)) > 0.7;
    const sides = isUpright ? "e w" : "n s";
    const name = (style, rank, where) =>
      this.#label(spot, "name", this.#title(item, isBold || feeder), style, rank, where);
    if (isBold) name("strong", 4, `${sides} ne nw se sw`);
    else if (feeder) name("head", 1.5, view.pitch >= FROM.names ? `${sides} ne nw` : this.#alongFeeder(item, spot));
    else if (view.pitch >= FROM.names)
      name(view.pitch < 50 ? "minor plain" : "", isMain ? 1 : 0.7, isMain ? `${sides} ne nw se sw` : sides);
  }

  /** From afar, a feeder's name is written on its first stretch, beyond the head. */
  #alongFeeder(item, spot) {
    if (this.wires.isMap) return AROUND;
    const towardsBus = this.wires.buses.get(item.bus)[0] * this.view.sx < spot.x ? "w" : "e";
    const isBusFed = this.network.feeders.get(item.id).zone === item.zones[0];
    return isBusFed === (towardsBus === "e") ? "e" : "w";
  }

  /** Names are long, so an ordinary element has its own only where there is room. */
  #title({ id, name }, isNotable = false) {
    return name && name !== id && (isNotable || this.view.pitch >= FROM.loads) ? `${id} ${name}` : id;
  }

  #priorityLoads(bus, spot) {
    for (const load of bus.loads.filter(({ priority }) => priority > 1)) {
      const isOff = this.vitalOff.has(load);
      if (!isOff && this.view.pitch < FROM.switches) continue;
      const [style, rank] = isOff ? ["vital", 3.95] : ["minor", 1.1];
      this.#label(spot, `load ${load.id}`, `★ ${load.name ?? load.id}`, style, rank, AROUND);
    }
  }

  #label(spot, part, text, style, rank, sides) {
    const indices = part === "name" && this.planned.get(spot.key);
    const steps = indices && {
      text: indices.map((index) => index + 1).join(","),
      isDone: indices.at(-1) < this.frame.stepsDone,
    };
    this.overlay.label({ ...spot, key: `${spot.key} ${part}`, text, style, rank, sides, steps });
  }

  #spot(target) {
    const place = this.wires.placeOf(target);
    const [x, y] = place ? [place[0] * this.view.sx, place[1] * this.view.sy] : [];
    if (!place || !this.overlay.isInView(x, y)) return null;
    return { key: `${target.kind}:${target.id}`, x, y, target, degrees: Math.round((place[2] * 180) / Math.PI) };
  }

  /** From afar a figure cannot be told from its neighbour's, so only those near a limit are written. */
  #isWorthAFigure(band) {
    return band === "near" || this.view.pitch >= FROM.switches;
  }

  #isSingledOut({ key, target }) {
    return this.planned.has(key) || (this.selected?.kind === target.kind && this.selected.id === target.id);
  }

  #units(bus, spot) {
    const beside = { ...spot, width: 16, height: 16, rank: 1.2, sides: AROUND };
    if (bus.generators.length) {
      const isOff = bus.generators.every((unit) => this.frame.trippedGenerators.has(unit.id));
      this.overlay.note({ ...beside, key: `${spot.key} G`, look: ["", isOff], build: () => generatorSymbol(isOff) });
    }
    if (bus.capacitors.length)
      this.overlay.note({ ...beside, key: `${spot.key} C`, look: [""], build: capacitorSymbol });
  }

  /** In a row on the symbol's left, so that there is never a doubt whose they are. */
  #badges(spot, news) {
    const conditions = Object.keys(CONDITIONS).filter((name) => news[name]);
    conditions.forEach((condition, index) => {
      const beside = { key: `${spot.key} ${condition}`, x: spot.x - spot.gap - 6 - 14 * index, y: spot.y, gap: 6 };
      this.overlay.symbol({ ...beside, look: [""], build: () => badge(condition), layer: 2 });
    });
  }

  /** One for each section. It is hollow where the flags leave more than one zone in doubt. */
  #fault({ element, zones }) {
    const spot = this.#spot(element);
    if (!spot) return;
    this.overlay.note({
      ...spot,
      key: `${spot.key} fault`,
      gap: 7,
      width: 23,
      height: 23,
      rank: 3.9,
      sides: AROUND,
      look: [`fault ${zones.size > 1 ? "unsure" : ""}`],
      build: faultSymbol,
    });
  }

  #ring(element, style) {
    const spot = element && this.#spot(element);
    if (!spot) return;
    const build = () => svg("circle", { r: 19 });
    this.overlay.symbol({ key: style, x: spot.x, y: spot.y, scale: this.boldScale, look: [`ring ${style}`], build });
  }
}
