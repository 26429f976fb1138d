// The chosen line or channel: its values, their history, and what was found about it.

import { historyChart } from "./charts.js";
import { get } from "./client.js";
import { byId, html, redraw } from "./dom.js";
import { badge, brief, moment, quantity, sentence } from "./format.js";
import { MEASURES, shown } from "./rows.js";

const MOST_POINTS = 720;
const CHARTS_HEIGHT = 240;

export class Detail {
  constructor() {
    this.points = [];
    byId("span").onchange = () => this.load();
    new ResizeObserver(() => this.row && this.drawCharts()).observe(byId("detail"));
  }

  show(row, findings, method) {
    if (row.id !== this.row?.id || method !== this.method) this.points = [];
    Object.assign(this, { row, method });
    const { plan } = row;
    const ends = row.kind === "line" ? [plan.from, plan.to] : [];
    const subjects = new Set([row.id, ...ends.flatMap((end) => [...end.v, ...end.i])]);
    const remarks = findings
      .filter((finding) => subjects.has(finding.subject))
      .map((finding) => html("p", { class: "finding" }, html("b", {}, `${sentence(finding.kind)}. `), finding.message));
    const dashed = row.kind === "line" ? "the nameplate" : "no correction";
    const key = `The band is ±2σ, about 95%. The dashed line is ${dashed}. Undetermined values are left out.`;
    byId("subject").textContent = row.id;
    byId("about").textContent = about(row);
    redraw(byId("subject-status"), row.states.map(badge));
    redraw(byId("remarks"), html("p", { class: "muted" }, key), remarks.length ? remarks : html("p", { class: "muted" }, "No findings."));
    this.drawCharts();
    return this.load();
  }

  async load() {
    const { row, method } = this;
    const asked = (this.asked = { method, step: byId("span").value, order: "desc", limit: MOST_POINTS });
    // The page's notice already tells of a lost service; the chart keeps what it has.
    const found = await get(`${row.kind}s/${encodeURIComponent(row.id)}/history`, asked).catch(() => null);
    if (!found || asked !== this.asked) return;
    this.points = found.points.reverse();
    this.drawCharts();
  }

  drawCharts() {
    const { row, points } = this;
    const measures = MEASURES[row.kind];
    const width = Math.max(240, byId("detail").clientWidth - 28);
    const figures = measures.map(({ key, symbol, unit }, place) => {
      const datum = row.kind === "line" ? row.plan[key] : 0;
      const caption = html(
        "figcaption",
        {},
        html("b", {}, symbol),
        quantity(shown(row.entry, key), unit),
        html("span", { class: "muted" }, expected(row, key, unit)),
      );
      const last = place === measures.length - 1;
      return html("figure", {}, caption, historyChart(points, key, datum, width, CHARTS_HEIGHT / measures.length, last));
    });
    redraw(byId("charts"), figures);
  }
}

function expected({ kind, plan }, key, unit) {
  if (kind === "line") return plan[key] == null ? "no nameplate" : `nameplate ${brief(plan[key])} ${unit}`;
  return plan.reference ? "taken as exact" : `class ±${brief(key === "ratio" ? plan.ratio_percent : plan[key])} ${unit}`;
}

function about({ kind, plan, entry }) {
  if (kind === "channel") return `Corrections for the ${plan.kind === "v" ? "VT" : "CT"} at bus ${plan.bus}`;
  const data = entry?.data_end ? ` · data to ${moment(entry.data_end)}` : "";
  return `${sentence(plan.kind)} from ${plan.from.bus} to ${plan.to.bus}${data}`;
}
