// Elements are built from nodes and text, never from markup, so no name can become code.

const SVG = "http://www.w3.org/2000/svg";

function filled(element, classes, rest) {
  const hasOptions = rest[0]?.constructor === Object;
  if (classes.length) element.setAttribute("class", classes.filter(Boolean).join(" "));
  for (const [key, value] of Object.entries(hasOptions ? rest[0] : {})) {
    if (typeof value === "function") element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...present(rest.slice(hasOptions ? 1 : 0)));
  return element;
}

function present(children) {
  return [children].flat(Infinity).filter(Boolean);
}

/** As in h("button.primary", { onclick }, "Approve"). Children that are false or empty are left out. */
export function h(selector, ...rest) {
  const [name, ...classes] = selector.split(".");
  return filled(document.createElement(name), classes, rest);
}

export function svg(selector, ...rest) {
  const [name, ...classes] = selector.split(".");
  return filled(document.createElementNS(SVG, name), classes, rest);
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
}

const drawnFrom = new WeakMap();
let pressed = null;
addEventListener("pointerdown", (event) => (pressed = event.target));
for (const name of ["pointerup", "pointercancel", "change", "blur"]) addEventListener(name, () => (pressed = null));

/** Rebuilds only when the inputs have changed, and keeps the keyboard's place by `data-key`. */
export function redraw(element, inputs, build) {
  const signature = JSON.stringify(inputs);
  // A button that was rebuilt under the pointer would lose its click. The next state draws it.
  if (drawnFrom.get(element) === signature || (pressed?.closest?.("button") && element.contains(pressed))) return;
  drawnFrom.set(element, signature);
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.key;
  fill(element, build());
  if (focused) element.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}

export function byId(id) {
  return document.getElementById(id);
}

/** A key handler that moves the focus round an element's siblings. */
export function along(back, forth) {
  return (event) => {
    if (event.key !== back && event.key !== forth) return;
    event.preventDefault();
    const siblings = [...event.currentTarget.parentElement.children];
    siblings.at((siblings.indexOf(event.currentTarget) + (event.key === back ? -1 : 1)) % siblings.length).focus();
  };
}

/** Buttons of which one is pressed. */
export function choice(label, options, chosen, choose) {
  const buttons = Object.entries(options).map(([value, text]) => {
    const onclick = () => {
      buttons.forEach((other) => other.setAttribute("aria-pressed", other === button));
      choose(value);
    };
    const button = h("button", { "aria-pressed": String(value === chosen), onclick }, text);
    return button;
  });
  return h("div.choice", { role: "group", "aria-label": label }, buttons);
}

export function tiles(figures) {
  const shown = Object.entries(figures).filter(([, value]) => value);
  return h(
    "dl.tiles",
    shown.map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );
}
