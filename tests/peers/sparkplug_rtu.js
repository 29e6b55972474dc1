// An edge node on Eclipse Tahu's client, with a device "n" for each switch n. tests/support/peers.py drives it.
const readline = require("node:readline");
const { newClient } = require("sparkplug-client");

const FLAGS = ["closed", "fault", "lockout", "tagged", "local"];
const NUMBERS = { v_pu: "Float", i_a: "Double", p_kw: "Int32", q_kvar: "Int16" };
const NAMES = [...FLAGS, ...Object.keys(NUMBERS), "reset"];

const serverUrl = `mqtt://127.0.0.1:${process.argv[2]}`;
const login = { username: "", password: "", clientId: "rtu", version: "spBv1.0" };
const client = newClient({ serverUrl, groupId: "north", edgeNode: "rtu", ...login });
const states = new Map();
let born = false;

const payload = (metrics) => ({ timestamp: Date.now(), metrics });

function metric(state, name) {
  const type = NUMBERS[name] ?? "Boolean";
  const value = type === "Boolean" ? Boolean(state[name]) : type.startsWith("Int") ? Math.round(state[name]) : state[name];
  return { alias: 100 * state.n + NAMES.indexOf(name), type, value };
}

function giveBirth(state) {
  client.publishDeviceBirth(`${state.n}`, payload(NAMES.map((name) => ({ name, ...metric(state, name) }))));
}

function giveBirths() {
  client.publishNodeBirth(payload([{ name: "Node Control/Rebirth", type: "Boolean", value: false }]));
  states.forEach(giveBirth);
  born = true;
}

function show(state) {
  const before = states.get(state.n);
  states.set(state.n, state);
  if (!born) return;
  if (!before) return giveBirth(state);
  const changed = NAMES.filter((name) => state[name] !== before[name]);
  // The lockout's message is dropped from a full queue, and only its number is missed.
  if (state.flood) client.incrementSeqNum();
  client.publishDeviceData(`${state.n}`, payload(state.flood ? [] : changed.map((name) => metric(state, name))));
}

client.on("error", () => {});
client.on("birth", giveBirths);
client.on("ncmd", ({ metrics }) => metrics.some((m) => m.name === "Node Control/Rebirth" && m.value) && giveBirths());
client.on("dcmd", (device, { metrics: [{ alias, value }] }) => {
  const action = NAMES[Number(alias) % 100] === "reset" ? "reset" : { true: "close", false: "open" }[value];
  console.log(JSON.stringify({ n: Number(device), action }));
});
readline.createInterface({ input: process.stdin }).on("line", (line) => show(JSON.parse(line))).on("close", process.exit);
console.log("{}");
