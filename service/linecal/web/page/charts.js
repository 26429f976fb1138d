// The two plots: a departure against its limit, and a history with its band.

import { html, svg } from "./dom.js";
import { decimalsOf, fixed, signed } from "./format.js";
import { COVERAGE, shown } from "./rows.js";

const BAR = { width: 116, height: 16, limits: 1.4 };
const PLOT = { left: 52, right: 8, top: 5, axis: 18 };

/** An error bar over the shaded limit. One beyond the scale becomes an arrowhead at its edge. */
export function departureBar(departure, unit) {
  if (!departure) return null;
  const { value, sigma, limit, beyond } = departure;
  const middle = BAR.width / 2;
  const reach = BAR.limits * limit;
  const x = (at) => middle + (middle - 4) * Math.max(-1, Math.min(1, at / reach));
  const [low, high] = [x(value - COVERAGE * sigma), x(value + COVERAGE * sigma)];
  const side = Math.sign(value);
  const mark =
    Math.abs(value) > reach
      ? svg("path", { class: "dot", d: `M${x(value) + 4 * side} 8l${-8 * side} -5v10z` })
      : svg("circle", { class: "dot", cx: x(value), cy: 8, r: 2.2 });
  const picture = svg(
    "svg",
    { width: BAR.width, height: BAR.height, "aria-hidden": "true" },
    svg("rect", { class: "zone", x: x(-limit), y: 1, width: x(limit) - x(-limit), height: 14, rx: 2 }),
    svg("path", { class: "datum", d: `M${middle} 1v14` }),
    svg("path", { class: "whisker", d: `M${low} 4v8m0 -4H${high}m0 -4v8` }),
    mark,
  );
  const title = `The limit is ±${limit} ${unit}`;
  return html("span", { class: `departure ${beyond ? "bad" : ""}`, title }, picture);
}

export function departureCell(departure) {
  const bar = departureBar(departure, "%");
  bar?.append(`${signed(departure.value, 1)}%`);
  return bar;
}

/** The trace breaks wherever a value is undetermined or results are missing: nothing is drawn that is not known. */
export function historyChart(points, key, datum, width, height, withAxis) {
  const chart = svg("svg", { class: "chart", role: "img", "aria-label": `History of ${key}` });
  chart.setAttribute("viewBox", `0 0 ${width} ${height + (withAxis ? PLOT.axis : 0)}`);
  const series = points.map((point) => ({ time: Date.parse(point.end), ...shown(point, key) }));
  const known = series.filter((point) => point.determined);
  const [first, last] = [series[0]?.time, series.at(-1)?.time];
  const inner = width - PLOT.left - PLOT.right;
  const x = (time) => PLOT.left + inner * (last > first ? (time - first) / (last - first) : 1);
  if (withAxis && series.length) chart.append(...timeAxis(first, last, x, height + 13));
  if (!known.length) {
    const zone = { class: "zone", x: PLOT.left, y: PLOT.top, width: inner, height: height - PLOT.top, rx: 4 };
    const words = series.length ? "Not determined in this span" : "No history yet";
    const place = { x: PLOT.left + inner / 2, y: height / 2 + 6, "text-anchor": "middle" };
    chart.append(svg("rect", zone), svg("text", place, words));
    return chart;
  }

  const edge = (point, side) => point.value + side * COVERAGE * point.sigma;
  const bounds = [...known.flatMap((point) => [edge(point, -1), edge(point, 1)]), datum ?? known[0].value];
  const pad = 0.08 * (Math.max(...bounds) - Math.min(...bounds)) || 1;
  const [low, high] = [Math.min(...bounds) - pad, Math.max(...bounds) + pad];
  const y = (value) => height - ((value - low) / (high - low)) * (height - PLOT.top);
  const step = roundStep((high - low) / 3.5);
  for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
    const label = fixed(tick * step, decimalsOf(step * 10));
    chart.append(
      svg("path", { class: "grid", d: `M${PLOT.left} ${y(tick * step)}h${inner}` }),
      svg("text", { x: PLOT.left - 7, y: y(tick * step) + 4, "text-anchor": "end" }, label),
    );
  }
  if (datum != null) chart.append(svg("path", { class: "datum", d: `M${PLOT.left} ${y(datum)}h${inner}` }));
  for (const run of runsOf(series)) {
    const along = (side) => run.map((point) => `${x(point.time)} ${y(edge(point, side))}`);
    const outline = `M${[...along(1), ...along(-1).reverse()].join("L")}z`;
    const sliver = `M${along(1)[0]}h-2V${y(edge(run[0], -1))}h4V${y(edge(run[0], 1))}z`;
    chart.append(
      svg("path", { class: "band", d: run.length > 1 ? outline : sliver }),
      svg("path", { class: "trace", d: `M${along(0).join("L")}h0` }),
    );
  }
  const newest = series.at(-1);
  if (newest.determined) chart.append(svg("circle", { class: "dot", cx: x(last), cy: y(newest.value), r: 3 }));
  return chart;
}

function runsOf(series) {
  const gaps = series.slice(1).map((point, at) => point.time - series[at].time);
  const usual = [...gaps].sort((a, b) => a - b)[gaps.length >> 1];
  const runs = [[]];
  series.forEach((point, at) => {
    if (!point.determined || gaps[at - 1] > 5 * usual) runs.push([]);
    if (point.determined) runs.at(-1).push(point);
  });
  return runs.filter((run) => run.length);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((times) => times * power >= least);
}

function timeAxis(first, last, x, y) {
  const seconds = (last - first) / 1000;
  const [from, to] = seconds > 3 * 86400 ? [0, 10] : seconds > 43200 ? [5, 16] : [11, seconds < 600 ? 19 : 16];
  const shares = last > first ? [0, 1 / 3, 2 / 3, 1] : [1];
  return shares.map((share) => {
    const time = first + share * (last - first);
    const label = new Date(time).toISOString().slice(from, to).replace("T", " ") + (share === 1 ? " UTC" : "");
    return svg("text", { x: x(time), y, "text-anchor": { 0: "start", 1: "end" }[share] ?? "middle" }, label);
  });
}
