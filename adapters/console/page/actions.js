// Operators' actions, with the questions that come before them and the answers after.

import { Refused, ask, hasToken, keepToken } from "page/connection.js";
import { byId, fill, h } from "page/dom.js";
import { sentence } from "page/format.js";
import { mayAct, store } from "page/store.js";

const MODES = {
  off: "The agent only watches.",
  advisory: "The agent plans, and commands nothing.",
  approve: "The agent switches once an operator has approved each plan.",
  automatic: "The agent switches by itself, with no approval.",
};

let toastTimer;

export function toast(text, isBad = false) {
  const element = byId("toast");
  Object.assign(element, { textContent: text, className: isBad ? "bad" : "", hidden: false });
  element.onclick = () => (element.hidden = true);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(element.onclick, isBad ? 15_000 : 3000);
}

async function post(path, body, done) {
  try {
    await ask(path, { body, limitMs: 15_000 });
    if (done) toast(done);
    return true;
  } catch (error) {
    const unsure = "The agent did not answer. It may have acted: check the events before you try again.";
    toast(error instanceof Refused ? `Refused: ${error.message}` : unsure, true);
    return false;
  }
}

export function act(action, details, done) {
  return post("actions", { action, ...details }, done);
}

export function simulate(stimulus, done) {
  return post("simulator", stimulus, done);
}

function showDialog(title, body, buttons) {
  const dialog = byId("confirm");
  const content = typeof body === "string" ? h("p", body) : body;
  fill(dialog, h("form", { method: "dialog" }, h("h2", { id: "question" }, title), content, h("div.buttons", buttons)));
  dialog.querySelector("input, button").autofocus = true;
  Object.assign(dialog, { returnValue: "no", onclose: null });
  dialog.showModal();
  return dialog;
}

export function inform(title, body) {
  showDialog(title, body, h("button", "Close"));
}

/** `body` is a sentence, or elements. Enter cancels, unless there is a field to type in. */
export function confirmed(title, body, yes) {
  const dialog = showDialog(title, body, [
    h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
    h("button.primary", { value: "yes" }, yes),
  ]);
  return new Promise((answer) => {
    dialog.onclose = () => {
      const isYes = dialog.returnValue === "yes";
      if (isYes && !mayAct()) toast("Nothing was sent: there is no connection.", true);
      answer(isYes && mayAct());
    };
  });
}

export function actionButton(selector, text, onclick, options = {}) {
  const why = store.isLost ? "There is no connection" : "This needs an operator's token";
  return h(selector, { "data-key": text, onclick, ...options, ...(!mayAct() && { disabled: true, title: why }) }, text);
}

/** It shows the agent's mode, never a choice that the agent has not accepted. */
export function modeSelect(mode, feeder) {
  const onchange = async ({ target }) => {
    const wanted = target.value;
    target.value = mode;
    const whose = feeder ? `feeder ${feeder}` : "the system";
    if (!(await confirmed(`Put ${whose} in ${wanted} mode?`, MODES[wanted], "Change mode"))) return;
    act("set_mode", { mode: wanted, feeder }, `Mode of ${whose}: ${wanted}`);
  };
  const options = Object.keys(MODES).map((value) => h("option", { value, selected: value === mode }, sentence(value)));
  const label = feeder ? `Mode of feeder ${feeder}` : "Mode";
  return h("select", { "aria-label": label, "data-key": label, disabled: !mayAct(), onchange }, options);
}

/** Resolves once a token has been typed. */
export function signIn() {
  const [dialog, input] = [byId("sign-in"), byId("token")];
  byId("sign-in-problem").textContent = hasToken() ? "That token is not known, or has been withdrawn." : "";
  keepToken(null);
  dialog.showModal();
  return new Promise((resume) => {
    dialog.onclose = () => {
      keepToken(input.value.trim().replace(/[^ -~]/g, "?"));
      input.value = "";
      resume();
    };
  });
}

export function signOut() {
  keepToken(null);
  location.reload();
}
