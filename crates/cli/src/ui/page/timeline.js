// The runs of every Transform on one axis of time.

import { byId, html, itemButton, redraw } from "./dom.js";
import { stateOf, tooltip } from "./runs.js";
import { browserZone } from "./time.js";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const STEPS = [10 * SECOND, ...[1, 5, 15].map((n) => n * MINUTE), ...[1, 3, 12].map((n) => n * HOUR), DAY, 7 * DAY];
const MOST_TICKS = 9;
/** Of the axis, so that a short run can be clicked. */
const LEAST_SHARE = 0.012;
/** The present moves on even when nothing runs. */
const REDRAW_EVERY = 5 * SECOND;

/** @type {{timeline: Timeline | null, hours: number, found: Set<string> | null}} */
let shown = { timeline: null, hours: 0, found: null };

/** @type {(run: Run, now: number) => number} */
const endOf = (run, now) => (run.finishedAt ? Date.parse(run.finishedAt) : now);

/** Round times by the local clock, and their labels. @type {(from: number, to: number) => [number, string][]} */
function ticks(from, to) {
  const least = (to - from) / MOST_TICKS;
  const step = STEPS.find((one) => one >= least) ?? Math.ceil(least / DAY) * DAY;
  const offset = new Date(to).getTimezoneOffset() * MINUTE;
  /** @type {[number, string][]} */
  const found = [];
  for (let time = Math.ceil((from - offset) / step) * step + offset; time < to; time += step) {
    const date = new Date(time);
    const label =
      step >= DAY || (time - offset) % DAY === 0
        ? date.toLocaleDateString(undefined, { month: "short", day: "numeric" })
        : date.toLocaleTimeString(undefined, { timeStyle: step < MINUTE ? "medium" : "short" });
    found.push([time, label]);
  }
  return found;
}

/**
 * Where each bar starts and ends. Those that would cover each other are moved apart.
 * @param {Run[]} runs Oldest first.
 * @param {number} from
 * @param {number} now
 * @returns {Point[]}
 */
function spread(runs, from, now) {
  const least = (now - from) * Math.min(LEAST_SHARE, 1 / runs.length);
  /** @type {Point[]} */
  const bars = [];
  for (let index = runs.length - 1, limit = now; index >= 0; index--) {
    // Each leaves room for those before it.
    const earliest = from + index * least;
    const start = Math.max(earliest, Math.min(Date.parse(runs[index].startedAt), limit - least));
    bars[index] = [start, Math.min(limit, Math.max(endOf(runs[index], now), start + least))];
    limit = start;
  }
  return bars;
}

/** @returns {void} */
function draw() {
  const { timeline, hours, found } = shown;
  if (!timeline) return;
  const rows = timeline.rows.filter((row) => found?.has(row.id) ?? true);
  const starts = rows.flatMap((row) => row.runs.map((run) => Date.parse(run.startedAt)));
  // The cluster's clock may be ahead of ours.
  const now = Math.max(Math.ceil(Date.now() / REDRAW_EVERY) * REDRAW_EVERY, ...starts);
  const from = hours ? now - hours * HOUR : Math.min(now - MINUTE, ...starts);
  /** @type {(element: HTMLElement, start: number, end?: number) => HTMLElement} */
  const place = (element, start, end) => {
    const left = Math.max(start, from);
    element.style.left = `${(100 * (left - from)) / (now - from)}%`;
    if (end !== undefined) element.style.width = `${(100 * (end - left)) / (now - from)}%`;
    return element;
  };
  /** @type {(row: Lane, run: Run, span: Point) => HTMLElement} */
  const bar = (row, run, [start, end]) => {
    const target = { "data-open": row.id, "data-run": run.job, "data-key": run.job, "data-state": stateOf(run) };
    const title = tooltip(run, row.zone);
    return place(html("button", { class: "bar", ...target, title, "aria-label": title }), start, end);
  };
  /** @type {(head: HTMLElement, marks: HTMLElement[]) => HTMLElement} */
  const lane = (head, marks) => html("div", { class: "lane" }, head, html("div", { class: "track" }, ...marks));
  /** @type {(hasLabels: boolean) => HTMLElement[]} */
  const grid = (hasLabels) =>
    ticks(from, now).map(([time, label]) => place(html("span", { class: "tick" }, hasLabels && label), time));
  redraw(byId("lanes"), [rows, from, now], () => [
    rows.length > 0 && lane(html("span", { class: "quiet zone" }, `Times in ${browserZone}`), grid(true)),
    ...rows.map((row) => {
      const runs = row.runs.filter((run) => endOf(run, now) >= from).reverse();
      const bars = spread(runs, from, now).map((span, index) => bar(row, runs[index], span));
      return lane(itemButton(row), [...grid(false), ...bars]);
    }),
    rows.length === 0 && html("p", { class: "quiet" }, "No Transform here has run yet."),
    timeline.leftOut > 0 && html("p", { class: "quiet" }, `and ${timeline.leftOut} that ran longer ago; use a filter`),
  ]);
}

/**
 * With no hours, it goes back to the oldest run. With no timeline, it is hidden.
 * @type {(timeline: Timeline | null, hours: number, found: Set<string> | null) => void}
 */
export function show(timeline, hours, found) {
  shown = { timeline, hours, found };
  [byId("timeline").hidden, byId("stage").hidden] = [!timeline, Boolean(timeline)];
  for (const button of document.querySelectorAll("[data-hours]")) {
    button.setAttribute("aria-pressed", String(Number(button.getAttribute("data-hours")) === hours));
  }
  draw();
}

setInterval(() => document.hidden || draw(), REDRAW_EVERY);
