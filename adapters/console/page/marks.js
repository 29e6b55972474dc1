// What is drawn on the wires, and at which zoom. Anything abnormal is drawn at every zoom.

import { svg } from "./dom.js";
import { number, percent } from "./format.js";
import { CONDITIONS, badge, capacitorSymbol, coilSymbol, faultSymbol, flagSymbol } from "./symbols.js";
import { generatorSymbol, sourceSymbol, stepSymbol, switchSymbol } from "./symbols.js";
import { loadingBand, voltageBand } from "./wires.js";

// The least pitch, in pixels, at which ordinary things appear.
const FROM = { ties: 7, switches: 21, buses: 9, names: 36, loads: 58 };
const AROUND = "n s ne nw se sw e w";

export class Marks {
  constructor({ network, wires, overlay, view, frame, layer, selected }) {
    Object.assign(this, { network, wires, overlay, view, frame, layer, selected });
    this.scale = Math.min(Math.max(view.pitch / 62, 0.5), 1.15);
    this.boldScale = Math.max(this.scale, view.pitch < FROM.ties ? 0.7 : 0.85);
    this.planned = new Map();
    frame.steps.forEach((step, index) => {
      const { kind, id } = network.elementOfStep(step);
      this.planned.set(`${kind}:${id}`, [...(this.planned.get(`${kind}:${id}`) ?? []), index]);
    });
  }

  draw() {
    const { network, frame } = this;
    for (const [, stretch] of this.wires.onScreen(this.view)) this.overlay.avoid(stretch);
    for (const [kind, items] of [["bus", network.buses], ["line", network.lines], ["switch", network.switches]]) {
      for (const item of items.values()) {
        const spot = this.#spot({ kind, id: item.id });
        if (spot) this[kind](item, spot);
      }
    }
    frame.faults.forEach((element) => this.#fault(element));
    for (const device of frame.devices) {
      const spot = this.#spot(network.elementOf(device.kind, device.id));
      if (spot) this.#badges({ ...spot, key: `${device.kind}:${device.id}`, gap: 11 }, device);
    }
    this.#ring(frame.focus, "focus");
    this.#ring(this.selected, "chosen");
  }

  bus(bus, spot) {
    const { frame, overlay, view, layer } = this;
    const { key, target } = spot;
    const colour = this.wires.zoneColour(bus.zone, frame, layer);
    const isSource = this.network.sources.has(bus.id);
    const band = voltageBand(frame.voltages.get(bus.id), bus.v_limits_pu);
    let gap = 5.5 * this.scale;
    if (isSource) {
      const isLost = frame.lostSources.has(bus.id);
      gap = 12.5 * this.boldScale;
      const build = () => sourceSymbol(isLost);
      overlay.symbol({ ...spot, scale: this.boldScale, radius: gap, look: ["source", isLost], build, target, layer: 1 });
    } else if (view.pitch >= FROM.buses) {
      const look = [`bus ${layer === "voltage" && colour === "station" ? band : colour}`];
      overlay.symbol({ ...spot, scale: this.scale, radius: gap, look, build: () => svg("circle", { r: 4.3 }), target });
    }
    const label = (part, text, style, rank, sides) => overlay.label({ ...spot, key: `${key} ${part}`, gap, text, style, rank, sides });
    const isNamed = isSource || this.#isSelected(target);
    if (isNamed || view.pitch >= FROM.names) {
      label("name", bus.id, isNamed ? "bus-name strong" : "bus-name minor", isNamed ? 2 : 0.6, "s sw se n nw ne e w");
    }
    if (band === "past" || (layer === "voltage" && band !== "unrated")) {
      const volts = frame.voltages.get(bus.id);
      const sign = band !== "past" ? "" : volts < bus.v_limits_pu[0] ? "▼ " : "▲ ";
      label("volts", sign + volts.toFixed(3), `figure ${band}`, (band === "past" ? 1.7 : 0.8) + Math.abs(1 - volts) / 2, AROUND);
    }
    const loadKw = bus.loads.reduce((sum, load) => sum + load.p_kw, 0);
    if (loadKw && layer === "feeders" && view.pitch >= FROM.loads * 1.3) {
      overlay.label({ ...spot, key: `${key} load`, gap: gap + 12, text: `${number(loadKw)} kW`, style: "load minor", rank: 0.1, sides: "s sw se" });
    }
    if (view.pitch >= FROM.switches) this.#units(bus, { ...spot, gap: gap + 2 });
    this.#steps({ ...spot, gap });
  }

  line(line, spot) {
    const { overlay } = this;
    const { key } = spot;
    let gap = 4;
    if (line.kind !== "line" && (this.view.pitch >= FROM.switches || this.network.sources.has(line.from))) {
      const scale = Math.max(this.scale, 0.7);
      gap = 11 * scale;
      const build = () => coilSymbol(line.kind, spot.degrees);
      overlay.symbol({ ...spot, scale, radius: gap, look: ["coil", spot.degrees], build, layer: 1 });
      const tap = this.frame.devices.find((device) => device.kind === "tap" && device.id === line.id);
      const text = tap ? `${line.id}, tap ${tap.position}` : line.id;
      if (this.view.pitch >= FROM.names) overlay.label({ ...spot, key: `${key} name`, gap, text, style: "minor", rank: 0.7, sides: AROUND });
    }
    const share = this.frame.loadings.get(line.id);
    const band = loadingBand(share);
    const amperes = this.frame.currents.get(line.id);
    if (band === "past" || (this.layer === "loading" && amperes >= 0.5)) {
      const text = share === undefined ? `${number(amperes)} A` : `${band === "past" ? "▲ " : ""}${percent(share)}`;
      const rank = (band === "past" ? 1.7 : 0.75) + Math.min(share ?? 0, 2) / 10;
      overlay.label({ ...spot, key: `${key} loading`, gap, text, style: `figure ${band}`, rank, sides: "s n e w" });
    }
    this.#steps({ ...spot, gap });
  }

  switch(item, spot) {
    const { frame, overlay, view, network } = this;
    const { key, target } = spot;
    const news = frame.switches.get(item.id) ?? {};
    const isOpen = frame.opened.has(item.id);
    const isOffNormal = isOpen === item.normally_closed;
    const hasNews = news.failed || news.unknown || news.tagged || news.local;
    const isBold = isOffNormal || hasNews || this.planned.has(key) || this.#isSelected(target);
    const feeder = network.feeders.get(item.id);
    const least = isBold || news.flag || news.stale ? 0 : feeder || isOpen || item.kind === "recloser" ? FROM.ties : FROM.switches;
    if (view.pitch < least) return;
    const scale = isBold ? this.boldScale : feeder || isOpen ? Math.max(this.scale, 0.6) : this.scale * (item.kind === "load_break" ? 0.9 : 1);
    const gap = (isOffNormal ? 13.5 : 9.5) * scale;
    const colours = item.zones.map((zone) => this.wires.zoneColour(zone, frame, this.layer));
    const colour = isOpen ? "" : colours[feeder?.zone === item.zones[0] ? 0 : 1];
    const look = [`switch ${colour} ${isOpen ? "is-open" : "is-closed"} ${news.stale || news.unknown ? "doubtful" : ""}`];
    const build = () => switchSymbol(item.kind, isOpen, isOffNormal);
    overlay.symbol({ ...spot, scale, radius: gap, look, build, target, layer: isBold ? 1 : 0 });
    const isUpright = Math.abs(Math.sin((spot.degrees * Math.PI) / 180)) > 0.7;
    const sides = isUpright ? "e w ne nw se sw" : "n s ne nw se sw";
    if (isBold || feeder || view.pitch >= FROM.names) {
      const style = isBold ? "strong" : feeder && this.layer === "feeders" ? `head feeder-${feeder.colour}` : "";
      const rank = isBold ? 4 : feeder ? (view.pitch >= FROM.names ? 1.5 : 0.95) : isOpen ? 1 : view.pitch >= FROM.loads ? 0.7 : 0.5;
      overlay.label({ ...spot, key: `${key} name`, gap, text: item.id, style, rank, sides });
    }
    const beside = { ...spot, gap, sides: isUpright ? "w e nw sw ne se" : "s n se sw ne nw" };
    const fixed = view.pitch >= FROM.names ? { locked: item.locked, manual: !item.remote } : {};
    this.#badges(beside, { ...news, ...fixed, stale: news.stale && view.pitch >= FROM.switches });
    if (news.flag) {
      const build = () => flagSymbol(news.flag, spot.degrees);
      overlay.note({ ...beside, key: `${key} flag`, width: 15, height: 14, rank: 3, look: ["", news.flag, spot.degrees], build });
    }
    this.#steps(beside);
  }

  #spot(target) {
    const place = this.wires.placeOf(target);
    const [x, y] = place ? [place[0] * this.view.sx, place[1] * this.view.sy] : [];
    if (!place || !this.overlay.isInView(x, y)) return null;
    return { key: `${target.kind}:${target.id}`, x, y, target, degrees: Math.round((place[2] * 180) / Math.PI) };
  }

  #isSelected({ kind, id }) {
    return this.selected?.kind === kind && this.selected.id === id;
  }

  #units(bus, spot) {
    const beside = { ...spot, width: 16, height: 16, rank: 1.2, sides: AROUND };
    if (bus.generators.length) {
      const isOff = bus.generators.every((unit) => this.frame.trippedGenerators.has(unit.id));
      this.overlay.note({ ...beside, key: `${spot.key} G`, look: ["", isOff], build: () => generatorSymbol(isOff) });
    }
    if (bus.capacitors.length) this.overlay.note({ ...beside, key: `${spot.key} C`, look: [""], build: capacitorSymbol });
  }

  #badges(spot, news) {
    for (const condition of Object.keys(CONDITIONS).filter((name) => news[name])) {
      const build = () => badge(condition);
      this.overlay.note({ sides: AROUND, ...spot, key: `${spot.key} ${condition}`, width: 13, height: 13, rank: 3.5, look: [""], build });
    }
  }

  #steps(spot) {
    const indices = this.planned.get(spot.key);
    if (!indices) return;
    const text = indices.map((index) => index + 1).join(", ");
    const isDone = indices.at(-1) < this.frame.stepsDone;
    const size = { width: Math.max(19, 10 + 6.4 * text.length), height: 19 };
    const build = () => stepSymbol(text, isDone);
    this.overlay.note({ sides: AROUND, ...spot, ...size, key: `${spot.key} step`, rank: 3.8, look: ["", text, isDone], build });
  }

  #fault(element) {
    const spot = this.#spot(element);
    if (!spot) return;
    this.overlay.note({ ...spot, key: `${spot.key} fault`, gap: 7, width: 23, height: 23, rank: 5, sides: AROUND, look: ["fault"], build: faultSymbol });
  }

  #ring(element, style) {
    const spot = element && this.#spot(element);
    if (!spot) return;
    const build = () => svg("circle", { r: 19 });
    this.overlay.symbol({ key: style, x: spot.x, y: spot.y, scale: this.boldScale, look: [`ring ${style}`], build });
  }
}
