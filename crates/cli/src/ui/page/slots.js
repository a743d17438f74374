// A backfill: one square for each slot.

import { html, section } from "./dom.js";
import { local } from "./runs.js";

const SHOWN = 750;
/** @type {Record<Outcome, State>} */
const STATES = { succeeded: "ok", failed: "failed", ended: "suspended", running: "running", waiting: "idle" };

/** @type {(slots: Detail["slots"]) => HTMLElement | false} */
export function slotGrid(slots) {
  if (slots.length === 0) return false;
  const begun = slots.filter(([, outcome]) => outcome !== "waiting").length;
  const start = Math.max(0, Math.min(begun - SHOWN / 2, slots.length - SHOWN));
  const shown = slots.slice(start, start + SHOWN);
  const squares = shown.map(([slot, outcome]) => {
    const title = `${local(slot)}: ${outcome}`;
    return html("li", { "data-state": STATES[outcome], title, "aria-label": title });
  });
  const part = shown.length < slots.length ? `${shown.length} of ${slots.length}, from ` : "";
  return section(
    "Backfill slots",
    html("ul", { class: "slots" }, ...squares),
    html("p", { class: "quiet" }, `${part}${local(shown[0][0])} to ${local(shown[shown.length - 1][0])}`),
  );
}
