// Symbols and labels, which keep their size as the view zooms. Whatever matters most gets the free room first.

import { svg } from "page/dom.js";
import { stepSymbol, stepWidth } from "page/symbols.js";

const CELL = 48;
const LONGEST_LABEL = 28;
const ruler = document.createElement("canvas").getContext("2d");
const widths = new Map();

function textWidth(text) {
  if (widths.size > 50_000) widths.clear();
  if (!widths.has(text)) {
    ruler.font = `600 12px ${getComputedStyle(document.body).fontFamily}`;
    widths.set(text, ruler.measureText(text).width);
  }
  return widths.get(text);
}

/** Boxes [left, top, right, bottom] that are taken. */
class Room {
  #cells = new Map();

  *#keys([left, top, right, bottom]) {
    for (let x = Math.floor(left / CELL); x <= right / CELL; x++) {
      for (let y = Math.floor(top / CELL); y <= bottom / CELL; y++) yield x * 100_003 + y;
    }
  }

  take(box) {
    for (const key of this.#keys(box)) this.#cells.get(key)?.push(box) ?? this.#cells.set(key, [box]);
  }

  isFree(box) {
    const overlaps = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    for (const key of this.#keys(box)) if (this.#cells.get(key)?.some(overlaps)) return false;
    return true;
  }
}

const SIDES = { n: [0, -1], s: [0, 1], e: [1, 0], w: [-1, 0], ne: [1, -1], nw: [-1, -1], se: [1, 1], sw: [-1, 1] };

export class Overlay {
  element = svg("g.overlay");
  #layers = [0, 1, 2].map(() => this.element.appendChild(svg("g")));
  #nodes = new Map();

  /** Only what is within `area` is drawn. */
  begin(area) {
    Object.assign(this, { area, seen: new Set(), notes: [], targets: [], symbols: new Room(), wires: new Room() });
  }

  isInView(x, y) {
    return x >= this.area[0] && y >= this.area[1] && x <= this.area[2] && y <= this.area[3];
  }

  /** Labels keep off upright and level wires. */
  avoid([ax, ay, bx, by]) {
    const [left, top, right, bottom] = this.area;
    const box = [Math.max(Math.min(ax, bx), left), Math.max(Math.min(ay, by), top)];
    box.push(Math.min(Math.max(ax, bx), right), Math.min(Math.max(ay, by), bottom));
    if (ax === bx || ay === by) this.wires.take([box[0] - 1.5, box[1] - 1.5, box[2] + 1.5, box[3] + 1.5]);
  }

  /** `look` is the classes and whatever else `build` depends on, in that order. Labels may cover one that `isSlight`. */
  symbol({ key, x, y, scale = 1, gap: radius, look, build, target, layer = 0, isSlight }) {
    this.#put(key, layer, look, build, `translate(${x.toFixed(1)} ${y.toFixed(1)}) scale(${scale.toFixed(2)})`);
    if (radius && !isSlight) this.symbols.take([x - radius, y - radius, x + radius, y + radius]);
    if (target) this.targets.push({ x, y, radius, target });
  }

  /** A small drawing beside a point. From rank 1 it may cover wires, from 2.5 stand off on a leader, and from 3 cover anything. */
  note(note) {
    this.notes.push(note);
  }

  /** `steps` is { text, isDone }, for the numbers of a plan's steps before the text. */
  label({ text, style, steps, ...rest }) {
    const shown = text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text;
    const lead = steps ? stepWidth(steps.text) + 3 : 0;
    const width = lead + textWidth(shown) * (style.includes("minor") ? 0.88 : 1);
    const build = () => [
      steps && svg("rect.plate", { x: -width / 2, y: -8, width: width + 2, height: 16, rx: 8 }),
      svg("text.words", { x: lead / 2, y: 4 }, shown),
      steps && svg("g", { transform: `translate(${(lead - 3 - width) / 2} 0)` }, stepSymbol(steps.text, steps.isDone)),
    ];
    this.note({
      ...rest,
      width,
      height: steps ? 18 : 12,
      look: [`label ${style}`, shown, steps?.text, steps?.isDone],
      build,
    });
  }

  end() {
    for (const note of this.notes.sort((a, b) => b.rank - a.rank)) {
      const near = this.#boxesFor(note, note.gap);
      const far = note.rank >= 2.5 ? [16, 34].flatMap((more) => this.#boxesFor(note, note.gap + more)) : [];
      const isClear = (one) => this.symbols.isFree(one);
      const box =
        near.find((one) => isClear(one) && this.wires.isFree(one)) ??
        (note.rank >= 1 ? [...near, ...far].find(isClear) : null) ??
        (note.rank >= 3 ? near[0] : null);
      if (!box) continue;
      this.symbols.take(box);
      const [x, y] = [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2];
      const leader = far.includes(box) && `M0 0L${Math.round(note.x - x)} ${Math.round(note.y - y)}`;
      const transform = `translate(${x.toFixed(1)} ${y.toFixed(1)})`;
      if (leader) this.#put(`${note.key} leader`, 0, ["leader", leader], () => svg("path", { d: leader }), transform);
      this.#put(note.key, 2, note.look, note.build, transform);
    }
    for (const [key, { node }] of this.#nodes) {
      if (this.seen.has(key)) continue;
      node.remove();
      this.#nodes.delete(key);
    }
  }

  nearest(x, y) {
    const reach = (one) => Math.hypot(one.x - x, one.y - y) - one.radius;
    return this.targets.filter((one) => reach(one) < 3).sort((a, b) => reach(a) - reach(b))[0]?.target;
  }

  #boxesFor({ x, y, width, height, sides }, away) {
    return sides.split(" ").map((side) => {
      const [dx, dy] = SIDES[side];
      const middleX = x + dx * ((dy ? Math.min(away, 4) : away + 1.5) + width / 2);
      const middleY = y + dy * (away + 0.5 + height / 2);
      return [middleX - width / 2 - 1, middleY - height / 2, middleX + width / 2 + 1, middleY + height / 2];
    });
  }

  #put(key, layer, look, build, transform) {
    const signature = `${layer} ${look.join("\n")}`;
    let drawn = this.#nodes.get(key);
    if (drawn?.signature !== signature) {
      drawn?.node.remove();
      drawn = {
        signature,
        node: this.#layers[layer].appendChild(svg("g", { class: look[0], "data-key": key }, build())),
      };
      this.#nodes.set(key, drawn);
    }
    if (drawn.transform !== transform) drawn.node.setAttribute("transform", (drawn.transform = transform));
    this.seen.add(key);
  }
}
