// Finding a switch, a bus or a line by id or name.

import { kindOf } from "page/details.js";
import { fill, h } from "page/dom.js";

const MOST_SHOWN = 8;

function matches(network, text) {
  const wanted = text.trim().toLowerCase();
  const found = [];
  for (const [kind, items] of [
    ["switch", network.switches],
    ["bus", network.buses],
    ["line", network.lines],
  ]) {
    for (const item of wanted ? items.values() : []) {
      const units = kind === "bus" ? [...item.loads, ...item.generators, ...item.capacitors] : [];
      const known = [item, ...units].flatMap(({ id, name }) => [id, name ?? ""]);
      const names = [...known, `${kind} ${item.id}`].map((name) => name.toLowerCase());
      const tests = [(name) => name === wanted, (name) => name.startsWith(wanted), (name) => name.includes(wanted)];
      const rank = tests.findIndex((test) => names.some(test));
      if (rank >= 0) found.push({ rank, item, units, element: { kind, id: item.id } });
    }
  }
  return found.sort((a, b) => a.rank - b.rank).slice(0, MOST_SHOWN);
}

export function searchBox(network, choose) {
  let [found, current] = [[], 0];
  const list = h("ul.found", { role: "listbox", "aria-label": "Matches", hidden: true });
  const pick = (hit) => {
    input.value = "";
    show();
    choose(hit.element);
  };
  const show = () => {
    found = matches(network, input.value);
    current = Math.max(Math.min(current, found.length - 1), 0);
    list.hidden = !input.value.trim();
    const option = (hit, index) => {
      const options = { role: "option", "aria-selected": String(index === current), onpointerdown: () => pick(hit) };
      return h(
        "li",
        options,
        h("bdi", hit.item.id),
        h(
          "small",
          [kindOf(hit.element, hit.item), ...[hit.item, ...hit.units].map(({ name }) => name)]
            .filter(Boolean)
            .join(", "),
        ),
      );
    };
    fill(
      list,
      found.length ? found.map(option) : h("li", { role: "option", "aria-disabled": "true" }, "Nothing matches"),
    );
  };
  const onkeydown = (event) => {
    if (event.key === "Enter" && found[current]) {
      event.preventDefault();
      return pick(found[current]);
    }
    if (event.key !== "ArrowDown" && event.key !== "ArrowUp") return;
    event.preventDefault();
    current += event.key === "ArrowDown" ? 1 : -1;
    show();
  };
  const oninput = () => {
    current = 0;
    show();
  };
  const label = "Find an id or a name";
  const onblur = () => (list.hidden = true);
  const input = h("input", { type: "search", placeholder: label, "aria-label": label, oninput, onkeydown, onblur });
  return h("div.search", input, list);
}
