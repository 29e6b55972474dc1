// A report's pictures. Its tables are there already; this shows one case at a time, with the diagram in it.

import { elementsOf, frameAt, showCourse } from "page/course.js";
import { Diagram } from "page/diagram.js";
import { byId, fill, h } from "page/dom.js";
import { Network, frameOf, openedAfter } from "page/network.js";

const { network: outline, cases } = JSON.parse(byId("data").textContent);
const network = new Network(outline);
const sections = [...document.querySelectorAll("section.case")];
const [board, controls] = [h("div"), h("div")];
const figure = h("figure", board, controls);
(sections[0]?.querySelector(".lead") ?? document.querySelector(".summary")).after(figure);
const diagram = new Diagram(board, { wheelNeedsKey: true });
diagram.load(network);

function onChoosing(rows, choose) {
  for (const row of rows) {
    row.onclick = () => choose(row);
    row.onkeydown = (event) => event.key === "Enter" && choose(row);
  }
}

function showPlan(plan, section) {
  const { sequence, faults } = plan;
  const start = new Set(network.normallyOpen);
  for (const id of plan.moved) start.delete(id) || start.add(id);
  const rows = [...section.querySelectorAll("tr[data-step]")];
  const caption = h("figcaption");
  const seek = (done) => {
    const step = sequence[done - 1];
    slider.value = done;
    rows.forEach((row, index) => row.classList.toggle("current", index === done - 1));
    const ending = done === sequence.length ? ", the last" : ` of ${sequence.length}`;
    caption.textContent = step ? `After step ${done}${ending}: ${network.stepInWords(step)}` : "Before any step";
    const opened = openedAfter(start, sequence.slice(0, done));
    const focus = step && done < sequence.length && network.elementOfStep(step);
    diagram.show(
      frameOf(network, {
        opened,
        faults,
        focus,
        lostSources: plan.lost_sources,
        steps: sequence,
        figures: plan.figures[done],
      }),
    );
  };
  const oninput = () => seek(Number(slider.value));
  const slider = h("input", { type: "range", min: 0, max: sequence.length, "aria-label": "Step", oninput });
  controls.className = "stepper";
  fill(controls, caption, slider);
  onChoosing(rows, (row) => seek(Number(row.dataset.step)));
  seek(sequence.length);
  diagram.bringIntoView([...faults.map(network.elementAt), ...sequence.map((step) => network.elementOfStep(step))]);
}

function showCase(index) {
  sections.forEach((section, other) => section.classList.toggle("put-away", other !== index));
  document.querySelectorAll("tr[data-case]").forEach((row, other) => row.classList.toggle("current", other === index));
  sections[index].querySelector(".lead").after(figure);
  const { incident } = cases[index];
  if (!incident) return showPlan(cases[index], sections[index]);
  if (incident.course.length)
    showCourse(controls, incident, (moment) => diagram.show(frameAt(network, incident, moment)));
  diagram.bringIntoView(elementsOf(network, incident));
}

function printButton(text, scope) {
  const onclick = () => {
    document.body.dataset.print = scope;
    print();
    delete document.body.dataset.print;
  };
  return h("button", { onclick }, text);
}

const prints =
  cases.length > 1 ? { "Print this one": "one", "Print the list": "list", "Print all": "all" } : { Print: "one" };
fill(
  document.querySelector("nav"),
  Object.entries(prints).map(([text, scope]) => printButton(text, scope)),
);
onChoosing(document.querySelectorAll("tr[data-case]"), (row) => showCase(Number(row.dataset.case)));
if (cases.length) showCase(0);
