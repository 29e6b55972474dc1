// Panning and zooming, by mouse, touch and keyboard. Screen = layout * scale + shift.

const MARGIN = { x: 58, y: 48 };
const DRAG_PX = 5;
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export class Viewport {
  sx = 1;
  sy = 1;
  tx = 0;
  ty = 0;
  width = 0;
  height = 0;
  #framed = null;
  #framedHeight = 0;
  #pointers = new Map();
  #travelled = 0;

  constructor(element, { onMove, onTap, onHover, wheelNeedsKey }) {
    Object.assign(this, { element, onMove });
    const local = (event) => {
      const box = element.getBoundingClientRect();
      return { x: event.clientX - box.left, y: event.clientY - box.top };
    };
    element.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      element.setPointerCapture(event.pointerId);
      this.#travelled = this.#pointers.size ? Infinity : 0;
      this.#pointers.set(event.pointerId, local(event));
    });
    element.addEventListener("pointermove", (event) => {
      const isDown = this.#pointers.has(event.pointerId);
      if (isDown) this.#drag(event.pointerId, local(event));
      onHover(isDown ? null : local(event));
    });
    element.addEventListener("pointerup", (event) => {
      if (this.#pointers.delete(event.pointerId) && this.#travelled < DRAG_PX) onTap(local(event));
    });
    element.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    element.addEventListener("pointerleave", () => onHover(null));
    const onWheel = (event) => {
      if (wheelNeedsKey && !event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200) / 450), local(event));
    };
    element.addEventListener("wheel", onWheel, { passive: false });
    element.addEventListener("keydown", (event) => this.#onKey(event));
    new ResizeObserver(() => this.#resize()).observe(element);
  }

  /** The room that one row or line has on screen, in pixels. */
  get pitch() {
    return this.isMap ? this.sx * 0.8 : Math.min(this.sx * 0.62, this.sy);
  }

  load(bounds, isMap) {
    Object.assign(this, { bounds, isMap, width: this.element.clientWidth, height: this.element.clientHeight });
    this.fit();
  }

  fit() {
    this.frame(this.bounds, 170);
  }

  /** A schematic may be stretched to fill the screen. A map may not. */
  frame(box, mostScale) {
    this.#framed = [box, mostScale];
    this.#framedHeight = this.height;
    const across = Math.max(this.width - 2 * MARGIN.x, 50) / Math.max(box.right - box.left, 1);
    const down = Math.max(this.height - 2 * MARGIN.y, 50) / Math.max(box.bottom - box.top, 1);
    const stretch = this.isMap ? 1 : clamp(Math.min(across, mostScale) / down, across < 40 ? 0.6 : 1.1, 3);
    this.sx = Math.min(across, down * stretch, mostScale);
    this.sy = this.sx / stretch;
    this.tx = (this.width - (box.left + box.right) * this.sx) / 2;
    this.ty = (this.height - (box.top + box.bottom) * this.sy) / 2;
    this.onMove(true);
  }

  zoom(factor, about = { x: this.width / 2, y: this.height / 2 }) {
    const { left, right, top, bottom } = this.bounds;
    const whole = Math.max(((right - left) * this.sx) / this.width, ((bottom - top) * this.sy) / this.height);
    const by = clamp(factor, Math.min(0.4 / whole, 1), Math.max((this.isMap ? 1500 : 320) / this.sx, 1));
    this.sx *= by;
    this.sy *= by;
    this.#pan((about.x - this.tx) * (1 - by), (about.y - this.ty) * (1 - by), true);
  }

  #pan(dx, dy, rescaled = false) {
    const { left, right, top, bottom } = this.bounds;
    this.#framed = null;
    this.tx = clamp(this.tx + dx, 40 - right * this.sx, this.width - 40 - left * this.sx);
    this.ty = clamp(this.ty + dy, 40 - bottom * this.sy, this.height - 40 - top * this.sy);
    this.onMove(rescaled);
  }

  #drag(id, to) {
    const from = this.#pointers.get(id);
    const other = [...this.#pointers].find(([key]) => key !== id)?.[1];
    const gap = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    this.#travelled = Math.max(this.#travelled, gap(from, to));
    if (this.#travelled < DRAG_PX) return;
    this.#pointers.set(id, to);
    if (other) this.zoom(gap(to, other) / (gap(from, other) || 1), other);
    else this.#pan(to.x - from.x, to.y - from.y);
  }

  #onKey(event) {
    const moves = {
      ArrowLeft: () => this.#pan(80, 0),
      ArrowRight: () => this.#pan(-80, 0),
      ArrowUp: () => this.#pan(0, 80),
      ArrowDown: () => this.#pan(0, -80),
      "+": () => this.zoom(1.4),
      "=": () => this.zoom(1.4),
      "-": () => this.zoom(1 / 1.4),
      0: () => this.fit(),
    };
    if (!Object.hasOwn(moves, event.key) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    moves[event.key]();
  }

  #resize() {
    const { clientWidth: width, clientHeight: height } = this.element;
    if (!this.bounds || !width || (width === this.width && height === this.height)) return;
    // A line more in the legend should not move everything under the pointer.
    const isSlight = width === this.width && Math.abs(height - this.#framedHeight) < MARGIN.y / 2;
    Object.assign(this, { width, height });
    if (this.#framed && !isSlight) this.frame(...this.#framed);
    else this.onMove(true);
  }
}
