// The network joined with the results: one row for each line and channel, as every view shows it.

export const COVERAGE = 2; // sigmas; bars, bands and verdicts are all at about 95%

export const MEASURES = {
  line: [
    { key: "r_ohm", symbol: "R", unit: "Ω" },
    { key: "x_ohm", symbol: "X", unit: "Ω" },
    { key: "b_us", symbol: "B", unit: "µS" },
  ],
  channel: [
    { key: "ratio", symbol: "Ratio", unit: "%" },
    { key: "angle_deg", symbol: "Angle", unit: "°" },
  ],
};

/** A quantity of an entry or a point of its history. A ratio becomes its correction in percent. */
export function shown(entry, key) {
  const found = entry?.[key];
  if (!found || key !== "ratio") return found ?? null;
  return { ...found, value: (found.value - 1) * 100, sigma: found.sigma * 100 };
}

function judged(value, sigma, limit) {
  const size = Math.abs(value);
  return { value, sigma, limit, beyond: size - COVERAGE * sigma > limit, inside: size + COVERAGE * sigma <= limit };
}

function lineRow(plan, entry, isStale) {
  const departures = {};
  for (const { key } of MEASURES.line) {
    const [found, plate] = [entry?.[key], plan[key]];
    if (!found?.determined || !plate) continue;
    const sigma = (100 * found.sigma) / Math.abs(plate);
    departures[key] = judged(100 * (found.value / plate - 1), sigma, plan.tolerance_percent);
  }
  const status = entry?.status ?? "no_data";
  const off = Object.values(departures).some((departure) => departure.beyond);
  const remarks = [off && "off", entry?.data_end && isStale(entry.data_end) && "stale"].filter(Boolean);
  const states = status === "ok" && remarks.length ? remarks : [status, ...remarks];
  return { kind: "line", id: plan.id, plan, entry, status, states, departures };
}

function channelRow(plan, entry) {
  const departures = {};
  for (const [key, limit] of [["ratio", plan.ratio_percent], ["angle_deg", plan.angle_deg]]) {
    const found = shown(entry, key);
    if (found?.determined && limit) departures[key] = judged(found.value, found.sigma, limit);
  }
  const known = Object.values(departures);
  let state = known.every((departure) => departure.inside) ? "within" : "near";
  if (plan.reference) state = "reference";
  else if (known.some((departure) => departure.beyond)) state = "outside";
  else if (known.length < 2) state = entry?.ratio ? "undetermined" : "no_data";
  return { kind: "channel", id: plan.id, plan, entry, states: [state], departures };
}

export function joined(network, results, staleAfterS) {
  const index = (entries) => new Map(entries.map((entry) => [entry.id, entry]));
  const [lines, channels] = [index(results?.lines ?? []), index(results?.channels ?? [])];
  const isStale = (end) => Date.parse(results.end) - Date.parse(end) > 1000 * staleAfterS;
  return {
    line: index(network.lines.map((plan) => lineRow(plan, lines.get(plan.id), isStale))),
    channel: index(network.channels.map((plan) => channelRow(plan, channels.get(plan.id)))),
    findings: results?.findings ?? [],
  };
}
