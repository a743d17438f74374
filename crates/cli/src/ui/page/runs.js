// The words and colours of a run, wherever one is shown.

import { inZone } from "./time.js";

/** @type {Record<string, State>} */
const PHASES = { Succeeded: "ok", Failed: "failed", Cancelled: "suspended", Retrying: "retrying" };

/** @type {(run: Run) => State} */
export const stateOf = (run) => PHASES[run.phase] ?? "running";

/** @type {(run: Run) => number | null} */
export const secondsOf = (run) =>
  run.finishedAt ? (Date.parse(run.finishedAt) - Date.parse(run.startedAt)) / 1000 : null;

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** A run with one output does not name it. @type {(run: Run) => OutputRows[]} */
export const rowsOf = (run) => run.outputs ?? (run.rows === undefined ? [] : [{ dataset: "", rows: run.rows }]);

/** `zone` is the schedule's. @type {(run: Run, zone: string | null) => string} */
export function summary(run, zone) {
  const seconds = secondsOf(run);
  const parts = [
    run.slot && run.cause === "backfill" ? `backfill of ${inZone(run.slot, zone)}` : run.cause,
    run.attempt > 1 && `attempt ${run.attempt}`,
    seconds !== null && duration(seconds),
    ...rowsOf(run).map(({ dataset, rows }) => `${rows.toLocaleString()} rows${dataset && ` to ${dataset}`}`),
  ];
  return parts.filter(Boolean).join(" · ");
}

/** @type {(run: Run, zone: string | null) => string} */
export const tooltip = (run, zone) =>
  [`${run.phase}, ${inZone(run.startedAt)}`, summary(run, zone), run.message].filter(Boolean).join("\n");
