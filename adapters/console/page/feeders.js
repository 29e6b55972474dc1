// Each feeder's load, highest loading and lowest voltage, as it is fed now.

import { h } from "page/dom.js";
import { number, percent } from "page/format.js";
import { reveal, store } from "page/store.js";
import { loadingBand, voltageBand } from "page/wires.js";

/** The most loaded first, to the nearest tenth, so that the rows do not keep changing places. */
export function feederFigures() {
  const { network, frame } = store.diagram;
  const rows = new Map();
  const rowOf = ({ zone }) => {
    const feeder = frame.supply[zone];
    if (!feeder || network.isBusbarZone[zone]) return {};
    return rows.get(feeder.head) ?? rows.set(feeder.head, { ...feeder, loadKw: 0 }).get(feeder.head);
  };
  for (const bus of network.buses.values()) {
    const [row, volts] = [rowOf(bus), frame.voltages.get(bus.id)];
    row.loadKw += bus.loads.reduce((sum, load) => sum + load.p_kw, 0);
    if (volts < (row.volts ?? Infinity)) Object.assign(row, { volts, band: voltageBand(volts, bus.v_limits_pu) });
  }
  for (const line of network.lines.values()) {
    const [row, share] = [rowOf(line), frame.loadings.get(line.id)];
    if (share > (row.share ?? 0)) row.share = share;
  }
  return [...rows.values()].sort((a, b) => Math.floor((b.share ?? 0) * 10) - Math.floor((a.share ?? 0) * 10));
}

export function feederTable() {
  const figure = (band, text) => h(`td.${band}`, { near: "◆ ", past: "▲ " }[band], text ?? "–");
  const row = ({ head, colour, loadKw, share, volts, band }) =>
    h(
      "tr",
      h(
        "td",
        h(`i.swatch.feeder-${colour}`),
        h(
          "button.chip",
          { "data-key": head, onclick: () => reveal({ kind: "switch", id: head }) },
          store.network.titleOf({ kind: "switch", id: head }),
        ),
      ),
      h("td", number(loadKw)),
      figure(loadingBand(share), share && percent(share)),
      figure(band ?? "unrated", volts?.toFixed(3)),
    );
  const headings = h(
    "tr",
    ["Feeder", "Nominal kW", "Loading", "Lowest V"].map((text) => h("th", text)),
  );
  return h("section.card", h("table.feeders", h("thead", headings), h("tbody", feederFigures().map(row))));
}
