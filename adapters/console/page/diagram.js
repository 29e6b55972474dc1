// The one-line diagram with its tools, for the console and for reports.

import { details } from "page/details.js";
import { choice, fill, h, redraw, svg } from "page/dom.js";
import { legendFor } from "page/legend.js";
import { Marks } from "page/marks.js";
import { frameOf } from "page/network.js";
import { Overlay } from "page/overlay.js";
import { searchBox } from "page/search.js";
import { Viewport } from "page/viewport.js";
import { Wires, isByPowerFlow } from "page/wires.js";

const LAYERS = { supply: "Supply", feeders: "Feeders", loading: "Loading", voltage: "Voltage" };
const READABLE_PITCH = 30;
const BEYOND_THE_EDGE_PX = 250;

export class Diagram {
  selected = null;
  #pending = { frame: 0, timer: 0, marks: false };

  /** `onPick` gets the element that was clicked or found, or null. `hint` adds a line to its tooltip, and `remark` one to the tools. */
  constructor(
    container,
    { onPick = (element) => this.select(element), remark = () => "", hint = () => "", ...options },
  ) {
    const { layer = "feeders", wheelNeedsKey = false } = options;
    Object.assign(this, { onPick, hint, remarkNow: remark, layer });
    this.picture = svg("svg.picture", { role: "img", "aria-label": "One-line diagram" });
    this.tooltip = h("div.tooltip", { hidden: true });
    this.canvas = h(
      "div.canvas",
      { tabindex: 0, role: "group", "aria-label": "Diagram. Arrow keys pan, + and - zoom, 0 fits." },
      this.picture,
      this.tooltip,
    );
    this.tools = h("div.tools");
    this.remark = h("span.remark");
    this.legend = h("ul.legend", { "aria-label": "Key" });
    container.classList.add("diagram");
    fill(container, this.tools, this.canvas, this.legend);
    this.view = new Viewport(this.canvas, {
      wheelNeedsKey,
      onMove: (rescaled) => this.#moved(rescaled),
      onTap: (point) => onPick(this.#pick(point), "click"),
      onHover: (point) => this.#hover(point),
    });
  }

  load(network) {
    if (network === this.network) return;
    Object.assign(this, { network, selected: null, frame: frameOf(network, { opened: network.normallyOpen }) });
    const find = (element) => {
      this.bringIntoView([element]);
      this.onPick(element, "search");
    };
    const setLayer = (layer) => {
      this.layer = layer;
      this.show(this.frame);
    };
    const button = (text, label, onclick) => h("button", { "aria-label": label, title: label, onclick }, text);
    fill(
      this.tools,
      searchBox(network, find),
      choice("Colour by", LAYERS, this.layer, setLayer),
      network.drawings.length > 1 && choice("Layout", { 0: "Map", 1: "Schematic" }, "0", (index) => this.#draw(index)),
      this.remark,
      h(
        "div.choice",
        button("−", "Zoom out", () => this.view.zoom(1 / 1.5)),
        button("+", "Zoom in", () => this.view.zoom(1.5)),
        button("Fit", "Fit the whole network", () => this.view.fit()),
      ),
    );
    this.#draw(0);
  }

  show(frame) {
    this.frame = frame;
    this.canvas.parentElement.dataset.layer = this.layer;
    this.wires.paint(frame, this.layer, this.selected);
    this.#drawLegend();
    const isUnsolved = isByPowerFlow(this.layer) && !frame.voltages.size;
    this.remark.textContent = isUnsolved ? "There is no power flow for this state" : this.remarkNow();
    this.#render(true);
    this.#hover(this.pointer);
  }

  select(element) {
    this.selected = element;
    this.show(this.frame);
  }

  /** Leaves the view alone if they can all be seen and read already. */
  bringIntoView(elements) {
    const { view } = this;
    const places = elements.map((element) => this.wires.placeOf(element)?.slice(0, 2)).filter(Boolean);
    const isSeen = ([x, y]) =>
      [
        [x * view.sx + view.tx, view.width],
        [y * view.sy + view.ty, view.height],
      ].every(([at, size]) => at > 20 && at < size - 20);
    if (!places.length || (view.pitch >= READABLE_PITCH && places.every(isSeen))) return;
    const { left, right, top, bottom } = this.wires.boxAround(places.flat());
    view.frame({ left: left - 2, right: right + 2, top: top - 2, bottom: bottom + 2 }, 105);
  }

  #drawLegend() {
    const { inputs, build } = legendFor(this.network, this.frame, this.layer);
    redraw(this.legend, inputs, build);
  }

  #draw(index) {
    this.wires = new Wires(this.network, this.network.drawings[index]);
    this.overlay = new Overlay();
    fill(this.picture, this.wires.element, this.overlay.element);
    this.#drawLegend(); // it takes room, so it comes before the fit
    this.view.load(this.wires.bounds, this.wires.isMap);
    this.show(this.frame);
  }

  /** A pan only shifts what is drawn; what has come into view is filled in when it pauses. */
  #moved(rescaled) {
    const pending = this.#pending;
    pending.marks ||= rescaled;
    clearTimeout(pending.timer);
    if (!rescaled) pending.timer = setTimeout(() => this.#render(true), 90);
    pending.frame ||= requestAnimationFrame(() => {
      this.#render(pending.marks);
      Object.assign(pending, { frame: 0, marks: false });
    });
  }

  #render(withMarks) {
    const { sx, sy, tx, ty, width, height, pitch } = this.view;
    this.picture.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.picture.dataset.zoom = pitch < 24 ? "far" : pitch < 50 ? "middle" : "near";
    this.wires.element.setAttribute("transform", `matrix(${sx} 0 0 ${sy} ${tx} ${ty})`);
    this.overlay.element.setAttribute("transform", `translate(${tx} ${ty})`);
    if (!withMarks) return;
    const extra = BEYOND_THE_EDGE_PX;
    this.overlay.begin([-tx - extra, -ty - extra, width - tx + extra, height - ty + extra]);
    new Marks(this).draw();
    this.overlay.end();
  }

  #pick(point) {
    const [x, y] = [point.x - this.view.tx, point.y - this.view.ty];
    return this.overlay.nearest(x, y) ?? this.wires.nearest(x, y, this.view, 9);
  }

  #hover(point) {
    const { tooltip, view } = this;
    const element = point && this.network && this.#pick(point);
    this.pointer = point;
    this.canvas.classList.toggle("pointing", Boolean(element));
    tooltip.hidden = !element;
    if (!element) return;
    const hint = this.hint(element);
    fill(tooltip, details(this.network, this.frame, element), hint && h("p.hint", hint));
    const beside = (at, size, room) => (at + 18 + size < room ? at + 18 : Math.max(at - 18 - size, 0));
    tooltip.style.translate = `${beside(point.x, tooltip.offsetWidth, view.width)}px ${beside(point.y, tooltip.offsetHeight, view.height)}px`;
  }
}
