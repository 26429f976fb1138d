// The four tables: what their columns hold.

import { departureBar, departureCell } from "./charts.js";
import { html } from "./dom.js";
import { age, badge, brief, count, fixed, quantity, rank, sentence, words } from "./format.js";
import { MEASURES, shown } from "./rows.js";
import { Table } from "./table.js";

const plain = (title, read, style) => ({ title, cell: read, order: read, style });
const figure = (title, read, write) => ({
  title,
  style: "number",
  order: read,
  cell: (row) => (read(row) == null ? "–" : write(read(row))),
});
const status = { title: "Status", cell: (row) => row.states.map(badge), order: (row) => rank(row.states) };

function estimate({ key, symbol, unit }) {
  return {
    title: `${symbol}, ${unit}`,
    style: "number",
    cell: (row) => quantity(shown(row.entry, key)),
    order: (row) => (row.entry?.[key]?.determined ? row.entry[key].value : null),
  };
}

function departure({ key, symbol }, against, cell) {
  return {
    title: `${symbol} against ${against}`,
    descending: true,
    cell: (row) => cell(row.departures[key]),
    order: ({ departures: { [key]: found } }) => (found ? Math.abs(found.value) / found.limit : null),
  };
}

/** `open(kind, id)` shows an entry; `kindOf(id)` says whether an id is a line's or a channel's. */
export function makeTables(open, kindOf) {
  const link = (kind, id) => html("button", { class: "plain name", "data-key": id, click: () => open(kind, id) }, id);
  const name = (title) => ({ title, cell: (row) => link(row.kind, row.id), order: (row) => row.id });
  const instrument = (row) => (row.plan.kind === "v" ? "VT" : "CT");
  const limits = ({ plan }) => (plan.reference ? "–" : `±${brief(plan.ratio_percent)}%, ±${brief(plan.angle_deg)}°`);
  return {
    Lines: new Table({
      style: "results",
      columns: [
        name("Line"),
        status,
        ...MEASURES.line.flatMap((measure) => [estimate(measure), departure(measure, "nameplate", departureCell)]),
      ],
      sortedBy: 1,
      text: (row) => `${row.id} ${row.plan.from.bus} ${row.plan.to.bus} ${words(row.states)}`,
      note: "Figures are ± 1σ. Bars are ±2σ, over the nameplate's shaded tolerance.",
    }),
    Instruments: new Table({
      style: "results",
      columns: [
        name("Channel"),
        status,
        plain("Type", instrument),
        { title: "Class", cell: limits, order: (row) => row.plan.ratio_percent },
        ...MEASURES.channel.flatMap((measure) => [
          estimate(measure),
          departure(measure, "class", (found) => departureBar(found, measure.unit)),
        ]),
      ],
      sortedBy: 1,
      text: (row) => `${row.id} ${instrument(row)} ${words(row.states)}`,
      note: "Corrections to apply to what is measured, ± 1σ. Bars are ±2σ, over the shaded class limit.",
    }),
    Findings: new Table({
      style: "results",
      columns: [
        plain("Kind", (row) => sentence(row.kind)),
        {
          title: "Subject",
          cell: ({ subject }) => (kindOf(subject) ? link(kindOf(subject), subject) : subject),
          order: (row) => row.subject,
        },
        plain("What was found", (row) => row.message, "prose"),
      ],
      text: (row) => `${sentence(row.kind)} ${row.subject} ${row.message}`,
      empty: "No findings.",
    }),
    Sources: new Table({
      columns: [
        plain("Source", (row) => row.name, "prose"),
        status,
        plain("Stream", (row) => row.stream ?? "–", "prose"),
        figure("Frames/s", (row) => row.rate, brief),
        figure("Channels used", (row) => row.channels_used, count),
        figure("Frames", (row) => row.frames, count),
        figure("Last window", (row) => row.completeness, (share) => `${fixed(100 * share, 1)}% usable`),
        figure("Newest frame", (row) => row.age_s, age),
        plain("Left out", leftOut),
      ],
      sortedBy: 1,
      text: (row) => `${row.name} ${row.stream} ${words(row.states)}`,
      note: "A stream reports when each of its windows closes.",
      empty: "No source has reported.",
    }),
  };
}

function leftOut(row) {
  const causes = Object.entries(row.left_out ?? {});
  return causes.map(([cause, number]) => `${count(number)} ${cause.replaceAll("_", " ")}`).join(", ") || "–";
}

/** A row for each stream, and one for a source that has none yet. */
export const sourceRows = (sources) =>
  sources.flatMap(({ name, state, streams }) =>
    (streams.length ? streams : [{}]).map((stream) => ({ ...stream, name, states: [state] })),
  );
