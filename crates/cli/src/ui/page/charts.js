// How long a Transform's runs took, and how many rows they wrote, over time.

import { html, section, svg } from "./dom.js";
import { duration, rowsOf, secondsOf, stateOf, tooltip } from "./runs.js";
import { inZone } from "./time.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [338, 96, 46, 8, 8, 20];
const COLOURS = 4;
const compact = new Intl.NumberFormat(undefined, { notation: "compact", maximumFractionDigits: 1 });

/** @typedef {{name: string, points: {run: Run, value: number}[]}} Series */

/**
 * @param {string} title
 * @param {Series[]} series
 * @param {(value: number) => string} format
 * @param {number | null} usual
 * @param {string | null} zone
 * @returns {HTMLElement | false}
 */
function chart(title, series, format, usual, zone) {
  const points = series.flatMap((one) => one.points);
  if (!series.some((one) => one.points.length > 1)) return false;
  const times = points.map(({ run }) => Date.parse(run.startedAt));
  const [first, last, top] = [Math.min(...times), Math.max(...times), Math.max(1, ...points.map((it) => it.value))];
  /** @type {(run: Run) => number} */
  const x = (run) => LEFT + ((Date.parse(run.startedAt) - first) / (last - first || 1)) * (WIDTH - LEFT - RIGHT);
  /** @type {(value: number) => number} */
  const y = (value) => HEIGHT - BOTTOM - (value / top) * (HEIGHT - TOP - BOTTOM);
  /** @type {(value: number, kind: string) => SVGElement} */
  const level = (value, kind) => svg("path", { class: kind, d: `M${LEFT} ${y(value)}H${WIDTH - RIGHT}` });
  /** @type {(one: Series, index: number) => SVGElement} */
  const draw = (one, index) =>
    svg(
      "g",
      { class: `series colour-${index % COLOURS}` },
      svg("polyline", { points: one.points.map(({ run, value }) => `${x(run)},${y(value)}`).join(" ") }),
      ...one.points.map(({ run, value }) => {
        const place = { cx: x(run), cy: y(value), r: 3, "data-run": run.job };
        const colour = series.length > 1 ? place : { ...place, "data-state": stateOf(run) };
        return svg("circle", colour, svg("title", {}, tooltip(run, zone)));
      }),
    );
  const label = `${title} of each run, up to ${format(top)}`;
  return section(
    usual === null ? title : `${title}, usually ${format(usual)}`,
    svg(
      "svg",
      { class: "chart", "data-chart": title, viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      ...[0, top].flatMap((value) => [
        level(value, "grid"),
        svg("text", { class: "end", x: LEFT - 7, y: y(value) + 3 }, format(value)),
      ]),
      usual !== null && level(usual, "usual"),
      ...series.map(draw),
      svg("text", { x: 0, y: HEIGHT - 4 }, inZone(first)),
      svg("text", { class: "end", x: WIDTH - RIGHT, y: HEIGHT - 4 }, inZone(last)),
    ),
    series.length > 1 &&
      html(
        "p",
        { class: "key" },
        ...series.map((one, at) => html("span", {}, html("span", { class: `dot colour-${at % COLOURS}` }), one.name)),
      ),
  );
}

/** @type {(runs: Run[], usualSeconds: number | null, zone: string | null) => (HTMLElement | false)[]} */
export function charts(runs, usualSeconds, zone) {
  const ended = runs.filter((run) => run.finishedAt);
  const durations = ended.map((run) => ({ run, value: secondsOf(run) ?? 0 }));
  const rows = ended.flatMap((run) => rowsOf(run).map(({ dataset, rows: value }) => ({ dataset, run, value })));
  const outputs = [...new Set(rows.map((it) => it.dataset))].map((dataset) => ({
    name: dataset || "all outputs",
    points: rows.filter((it) => it.dataset === dataset),
  }));
  return [
    chart("Duration", [{ name: "", points: durations }], duration, usualSeconds, zone),
    chart("Rows", outputs, compact.format, null, zone),
  ];
}
