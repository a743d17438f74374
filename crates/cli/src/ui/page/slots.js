// A backfill: one square for each slot.

import { html, section } from "./dom.js";
import { inZone } from "./time.js";

const SHOWN = 750;
/** @type {Record<Outcome, State>} */
const STATES = {
  succeeded: "ok",
  failed: "failed",
  cancelled: "suspended",
  ended: "suspended",
  running: "running",
  waiting: "idle",
  stopped: "idle",
};

/** @type {(slots: Detail["slots"], zone: string | null) => HTMLElement | false} */
export function slotGrid(slots, zone) {
  if (slots.length === 0) return false;
  const begun = slots.filter(([, outcome]) => STATES[outcome] !== "idle").length;
  const start = Math.max(0, Math.min(begun - SHOWN / 2, slots.length - SHOWN));
  const shown = slots.slice(start, start + SHOWN);
  const squares = shown.map(([slot, outcome]) => {
    const title = `${inZone(slot, zone)}: ${outcome}`;
    return html("li", { "data-state": STATES[outcome], title, "aria-label": title });
  });
  const part = shown.length < slots.length ? `${shown.length} of ${slots.length}, from ` : "";
  const counts = Object.keys(STATES).flatMap((outcome) => {
    const count = slots.filter((slot) => slot[1] === outcome).length;
    return count > 0 ? [`${count} ${outcome}`] : [];
  });
  return section(
    "Backfill slots",
    html("ul", { class: "slots" }, ...squares),
    html("p", { id: "slot-counts" }, counts.join(", ")),
    html("p", { class: "quiet" }, `${part}${inZone(shown[0][0], zone)} to ${inZone(shown[shown.length - 1][0], zone)}`),
  );
}
