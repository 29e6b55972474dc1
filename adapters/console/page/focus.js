// The keyboard's place. When its control goes, it waits on the part of the page around it, and never on another button.

import { byId } from "page/dom.js";

let place = { element: null, key: null, around: [] };
let waitingOn = null;

function canHold(element) {
  return element && element !== document.body && element.isConnected && !element.disabled && element.checkVisibility();
}

function partsAround(element) {
  const part = element.parentElement?.closest("[id][tabindex], dialog");
  return part ? [part, ...partsAround(part)] : [];
}

/** It goes back to the same control as soon as there is one again. */
export function keepFocus() {
  const active = document.activeElement;
  if (!document.hasFocus() || (canHold(active) && active !== waitingOn)) return;
  // The operator left a control that is still there, as by tabbing past the last one.
  if (active === document.body && canHold(place.element) && !waitingOn) return byId("desk").focus();
  const same = place.key && place.around[0]?.querySelector(`[data-key="${CSS.escape(place.key)}"]`);
  if (canHold(same)) return same.focus({ preventScroll: true });
  if (canHold(active)) return;
  waitingOn = document.querySelector("dialog[open]") ?? place.around.find(canHold) ?? byId("sheet");
  waitingOn.focus({ preventScroll: true });
}

addEventListener("focusin", ({ target }) => {
  if (target === waitingOn) return;
  waitingOn = null;
  // A dialog gives the place back to what opened it, which may have been redrawn since.
  if (!target.closest("dialog")) place = { element: target, key: target.dataset.key, around: partsAround(target) };
});
for (const name of ["focusout", "focus"]) addEventListener(name, () => setTimeout(keepFocus));
addEventListener("close", keepFocus, true);
