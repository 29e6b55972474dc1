// Talking to the agent. The token travels in a header and never in a cookie, so no other page can borrow it.

import { asMap } from "page/network.js";

const TOKEN_KEY = "feedermend-token";
const SILENCE_MS = 3000; // the agent answers about once a second
const RETRY_MS = 700;

export class Refused extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

class Unanswered extends Error {}

function unanswered() {
  throw new Unanswered("the agent did not answer");
}

export function keepToken(token) {
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  else sessionStorage.removeItem(TOKEN_KEY);
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** A GET, or with a body a POST. */
export async function ask(path, { body, limitMs = 180_000, token = sessionStorage.getItem(TOKEN_KEY) } = {}) {
  const headers = {
    ...(token && { Authorization: `Bearer ${token}` }),
    ...(body && { "Content-Type": "application/json" }),
  };
  const options = { headers, signal: AbortSignal.timeout(limitMs), redirect: "error" };
  const response = await fetch(
    `api/v1/${path}`,
    body ? { ...options, method: "POST", body: JSON.stringify(body) } : options,
  ).catch(unanswered);
  if (response.ok) return response.json().catch(unanswered);
  const answer = await response.json().catch(() => ({}));
  throw new Refused(response.status, answer.error ?? `the agent answered ${response.status}`);
}

/** Takes a token that works from the link's fragment, and takes it out of the address bar in any case. */
export async function adoptLinkToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  await ask("session", { token }).then(
    (session) => session.name && keepToken(token),
    () => {},
  );
}

function merged(state, news) {
  if (news.whole) return { ...news, switches: asMap(news.switches) };
  const switches = news.switches ? new Map([...state.switches, ...asMap(news.switches)]) : state.switches;
  return { ...state, ...news, switches };
}

const runOf = (revision) => revision?.split("-")[0];

/** Follows the agent for ever. After a restart the network may differ, so it is fetched again. */
export async function follow({ onStart, onState, onLost, signIn }) {
  let [state, run] = [null, null];
  for (;;) {
    try {
      const news = await ask(`state?since=${state?.revision ?? ""}`, { limitMs: SILENCE_MS });
      if (runOf(news.revision) === run) {
        onState((state = merged(state, news)));
        continue;
      }
      onStart(...(await Promise.all([ask("session"), ask("network")])));
      [state, run] = [null, runOf(news.revision)];
    } catch (error) {
      if (!(error instanceof Refused || error instanceof Unanswered)) reportError(error);
      state = null;
      onLost(error);
      if (error.status === 401) {
        run = null;
        await signIn();
      } else await new Promise((resume) => setTimeout(resume, RETRY_MS));
    }
  }
}

/** Calls `onSilence` when `heard` has not been for too long, as after the computer slept. */
export function watchdog(onSilence) {
  let heardAt = null;
  const check = () => heardAt && Date.now() - heardAt > SILENCE_MS && onSilence();
  setInterval(check, 250);
  document.addEventListener("visibilitychange", check);
  return () => (heardAt = Date.now());
}
