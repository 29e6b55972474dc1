// A past incident: the plot of load restored over time, and a slider through its moments.

import { fill, h, svg } from "page/dom.js";
import { count, duration, kw } from "page/format.js";
import { deviceOf, frameOf } from "page/network.js";

const PLOT = { height: 118, left: 74, right: 22, top: 16, bottom: 22 };
const SHORTEST_BREAK_S = 5;

/** The diagram at one moment, with the flags that had been reported and the faults that had been located by then. */
export function frameAt(network, incident, index) {
  const moment = incident.course[index];
  const moved = movesAt(incident, index).at(-1);
  return frameOf(network, {
    opened: moment.opened,
    lostSources: moment.lost_sources,
    faults: moment.faults,
    switches: new Map(Object.entries(moment.flags).map(([id, flag]) => [id, { flag }])),
    focus: moved && network.elementOfStep(moved),
  });
}

export function elementsOf(network, incident) {
  return [...incident.faults.map(network.elementAt), ...incident.operations.map((step) => network.elementOfStep(step))];
}

/** The last moment with load dark before anything but protection had acted. What is restored counts from there. */
function lockoutOf({ course, operations }) {
  const firstMove = operations.find((done) => done.by !== "protection")?.at ?? Infinity;
  return Math.max(
    course.findLastIndex((moment) => moment.at < firstMove && moment.unserved_kw > 0),
    0,
  );
}

function movesAt({ course, operations }, index) {
  return operations.filter(
    (done) => done.at <= course[index].at + 1e-6 && done.at > (course[index - 1]?.at ?? 0) + 1e-6,
  );
}

function whatHappened(incident, index) {
  const by = { protection: "by protection", agent: "by the agent", others: "by others" };
  const verbs = { open: "opened", close: "closed", set: "set" };
  const words = (done) => `${deviceOf(done)[1]} ${verbs[done.action]} ${by[done.by]}`;
  const more = incident.course[index].faults.length - (incident.course[index - 1]?.faults.length ?? 0);
  const otherwise = more > 0 ? "A fault is located" : more < 0 ? "A fault is cleared" : "None of its devices moved";
  return movesAt(incident, index).map(words).join("; ") || otherwise;
}

/** Where each moment lies along the axis, from 0 to 1. A wait that would dwarf the switching is cut short. */
function axis(times) {
  const gaps = times.slice(1).map((at, index) => at - times[index]);
  const usual = [...gaps].sort((a, b) => a - b)[Math.floor((gaps.length - 1) / 2)] ?? 1;
  const longest = Math.max(SHORTEST_BREAK_S, 12 * usual);
  const kept = gaps.filter((gap) => gap <= longest).reduce((sum, gap) => sum + gap, 0) || 1;
  const places = [0];
  for (const gap of gaps) places.push(places.at(-1) + (gap > longest ? kept / 4 : gap));
  const whole = places.at(-1) * 1.04 || 1;
  return { shares: places.map((place) => place / whole), breaks: gaps.map((gap) => gap > longest && gap) };
}

function plot(incident, width, seek) {
  const { course } = incident;
  const lost = course[lockoutOf(incident)].unserved_kw;
  const least = lost - Math.max(...course.map((moment) => moment.unserved_kw));
  const { shares, breaks } = axis(course.map((moment) => moment.at));
  const xs = shares.map((share) => PLOT.left + share * (width - PLOT.left - PLOT.right));
  const [floor, end] = [PLOT.height - PLOT.bottom, width - PLOT.right];
  const yOf = (restored) => floor - ((restored - least) / (lost - least || 1)) * (floor - PLOT.top);
  const ys = course.map((moment) => yOf(lost - moment.unserved_kw));
  const line = `M${xs[0]} ${ys[0]}${xs.map((x, index) => `H${x}V${ys[index]}`).join("")}H${end}`;
  let labelled = -Infinity;
  const ticks = xs.map((x, index) => {
    if (x < labelled + 54) return null;
    labelled = x;
    return svg("text.tick", { x, y: floor + 15 }, duration(course[index].at - course[0].at));
  });
  const cuts = breaks.map((gap, index) => {
    const x = (xs[index] + xs[index + 1]) / 2;
    return (
      gap && [
        svg("path.cut", { d: `M${x - 5} ${floor + 5}l4-10m2 10l4-10` }),
        svg("text.tick", { x, y: PLOT.top + 14 }, `${duration(gap)} later`),
      ]
    );
  });
  const rules = [0, lost / 2, lost]
    .filter((power, index) => index !== 1 || yOf(0) - yOf(power) > 16)
    .map((power) => [
      svg("path.rule", { d: `M${PLOT.left} ${yOf(power)}H${end}` }),
      svg("text.scale", { x: PLOT.left - 8, y: yOf(power) + 4 }, kw(power)),
    ]);
  const onpointerdown = (event) => {
    const x = event.clientX - event.currentTarget.getBoundingClientRect().left;
    seek(
      Math.max(
        xs.findLastIndex((at) => at <= x + 4),
        0,
      ),
    );
  };
  const cursor = svg("g.cursor", svg("path", { d: `M0 ${PLOT.top - 8}V${floor}` }), svg("circle", { r: 5 }));
  const label = `Load restored over time, of ${kw(lost)} lost`;
  const element = svg(
    "svg.plot",
    { viewBox: `0 0 ${width} ${PLOT.height}`, role: "img", "aria-label": label, onpointerdown },
    [rules, svg("path.area", { d: `${line}V${yOf(0)}H${xs[0]}z` }), svg("path.curve", { d: line })],
    [xs.map((cx, index) => svg("circle.moment", { cx, cy: ys[index], r: 2.5 })), ticks, cuts, cursor],
  );
  const point = (index) => {
    cursor.setAttribute("transform", `translate(${xs[index]} 0)`);
    cursor.lastChild.setAttribute("cy", ys[index]);
  };
  return { element, point, lost, shares };
}

/** Fills `container`, and calls `onSeek` with the number of each moment that is chosen. */
export function showCourse(container, incident, onSeek) {
  const { course } = incident;
  const caption = h("p.moment");
  let current;
  const seek = (index) => {
    current = Math.min(Math.max(index, 0), course.length - 1);
    const { at, unserved_kw: dark, customers } = course[current];
    const figures = `${kw(Math.max(drawn.lost - dark, 0))} restored; ${kw(dark)} and ${count(Math.round(customers), "customer")} off`;
    const what = whatHappened(incident, current);
    slider.value = drawn.shares[current];
    slider.setAttribute("aria-valuetext", `${what}; ${figures}`);
    drawn.point(current);
    fill(caption, h("b", `+${duration(at - course[0].at)}`), h("span", what), h("small", figures));
    onSeek(current);
  };
  const drawn = plot(incident, Math.max(container.clientWidth - 24, 360), seek);
  // The slider lies under the plot's axis, and snaps to the moments.
  const oninput = () => {
    const away = drawn.shares.map((share) => Math.abs(share - slider.value));
    seek(away.lastIndexOf(Math.min(...away)));
  };
  const onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    seek(current + step);
  };
  const slider = h("input", {
    type: "range",
    max: 1,
    step: "any",
    "aria-label": "Moment of the incident",
    oninput,
    onkeydown,
  });
  container.classList.add("course");
  fill(container, h("div.heading", h("h3", "Load restored"), caption), drawn.element, slider);
  seek(lockoutOf(incident));
}
