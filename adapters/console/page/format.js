// Numbers and times in words.

export function number(value, digits = 0) {
  return (value + 0).toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function kw(power) {
  return `${number(Math.round(power))} kW`;
}

export function percent(share) {
  return `${Math.round(share * 100)}%`;
}

export function clock(at) {
  return new Date(at * 1000).toLocaleTimeString("en-GB");
}

export function dayAndTime(at) {
  const day = new Date(at * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short", year: "numeric" });
  return `${day}, ${clock(at)}`;
}

export function duration(seconds) {
  if (seconds < 120) return `${number(seconds, seconds % 1 ? 1 : 0)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600, 1)} h`;
}

export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function count(amount, one, many = `${one}s`) {
  return `${number(amount)} ${amount === 1 ? one : many}`;
}

export function listed(names, most = 12) {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}

export function whoIsOff(power, customers, priorityLoads) {
  const vital = priorityLoads.length ? `, with ★ ${listed(priorityLoads, 3)}` : "";
  return `${count(customers, "customer")}, ${kw(power)}${vital}`;
}

export function tagInWords({ by, reason, at }) {
  return `By ${by}, ${dayAndTime(at)}${reason && `: ${reason}`}`;
}
