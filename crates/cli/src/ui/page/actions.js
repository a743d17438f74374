// The buttons of a Transform. They are made once, so that none moves under the pointer and a change loses no typing.

import { ask } from "./api.js";
import { html } from "./dom.js";
import { withTimes } from "./time.js";

/** @type {Record<string, string>} */
const LABELS = {
  run: "Run",
  cancel: "Cancel",
  suspend: "Suspend",
  resume: "Resume",
  backfill: "Backfill…",
  "stop-backfill": "Stop backfill",
};
/** For each line of a reply that says that something was done. After that, the panel itself tells how it went. */
const REPLY_STAYS = 4000;

/** @type {(label: string, placeholder: string) => HTMLInputElement} */
const field = (label, placeholder) =>
  /** @type {HTMLInputElement} */ (html("input", { "aria-label": label, placeholder, autocomplete: "off" }));

/** Unlike `disabled`, this leaves it the focus. @type {(button: HTMLElement, isEnabled: boolean) => void} */
const enable = (button, isEnabled) => button.setAttribute("aria-disabled", String(!isEnabled));

/** @type {(label: string, press: () => void) => HTMLElement} */
function button(label, press) {
  const made = html("button", { class: "action", type: "button" }, label);
  // The second click of a double click, and a key that is held, would repeat the action.
  made.addEventListener("click", (event) => event.detail > 1 || made.ariaDisabled === "true" || press());
  made.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
  return made;
}

const [from, to] = [field("From", "From: 2026-01-31"), field("To", "To: now")];
const buttons = new Map(Object.entries(LABELS).map(([action, label]) => [action, button(label, () => press(action))]));
const start = button("Start", startBackfill);
const zoneNote = html("p", { class: "quiet" });
const form = html("div", { class: "buttons range" }, from, to, button("Count", countBackfill), start, zoneNote);
const reply = html("div", { id: "reply", "aria-live": "polite" });
export const element = html(
  "div",
  { id: "actions" },
  html("div", { class: "buttons" }, ...buttons.values()),
  form,
  reply,
);

/** @type {{id: string, zone: string | null, actions: string}} */
let shown = { id: "", zone: null, actions: "" };
/** What Start asks for. @type {Record<string, string> | null} */
let counted = null;
/** Actions go one at a time, in the order of the presses. @type {Promise<unknown>} */
let queue = Promise.resolve();

/** @param {typeof counted} range */
function setCounted(range) {
  counted = range;
  enable(start, range !== null);
}

/** @returns {void} */
function forgetCount() {
  setCounted(null);
  reply.replaceChildren(...reply.querySelectorAll(".pending"));
}

/**
 * Gives the answer if the action was taken, and its Transform is still on show.
 * @param {string} action
 * @param {Record<string, string>} range
 * @returns {Promise<string[] | Counted | null>}
 */
async function act(action, range = {}) {
  const { id, zone } = shown;
  const line = html("p", { class: "quiet pending" }, "Waiting for the cluster…");
  reply.replaceChildren(...reply.querySelectorAll(".pending"), line);
  const send = async () => {
    const response = await ask("action", { id, action, ...range }, { method: "POST" });
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  };
  const sent = queue.then(send);
  queue = sent.catch(() => {});
  try {
    /** @type {string[] | Counted} */
    const answer = await sent;
    const lines = Array.isArray(answer) ? answer : [answer.said];
    line.className = "quiet";
    line.textContent = withTimes(lines.join("\n"), zone);
    if (Array.isArray(answer)) setTimeout(() => line.remove(), REPLY_STAYS * lines.length);
    return id === shown.id ? answer : null;
  } catch (error) {
    line.className = "problem";
    line.textContent = error instanceof TypeError ? "kubectl dk ui did not answer" : Object(error).message;
    return null;
  }
}

/** @param {string} action */
async function press(action) {
  if (action === "backfill") {
    form.hidden = !form.hidden;
    forgetCount();
    from.focus();
  } else if ((await act(action)) && action === "run") {
    element.dispatchEvent(new Event("requested"));
  }
}

/** @returns {Promise<void>} */
async function countBackfill() {
  const range = { from: from.value, to: to.value };
  setCounted(null);
  const answer = await act("count-backfill", range);
  const isUnedited = range.from === from.value && range.to === to.value;
  // An empty To means the time of the count, and not that of the start.
  if (answer && !Array.isArray(answer) && isUnedited) setCounted({ ...range, to: answer.to, slots: answer.slots });
}

/** @returns {Promise<void>} */
async function startBackfill() {
  const range = counted;
  setCounted(null);
  if (!range || !(await act("backfill", range))) return;
  buttons.get("stop-backfill")?.focus();
  form.hidden = true;
}

/** @type {(id: string, actions: Detail["actions"], zone: string | null) => void} */
export function show(id, actions, zone) {
  if (id !== shown.id) {
    [from.value, to.value, form.hidden] = ["", "", true];
    reply.replaceChildren();
    setCounted(null);
  }
  // A refusal was about how things stood before.
  if (String(actions) !== shown.actions) reply.querySelectorAll(".problem").forEach((line) => line.remove());
  shown = { id, zone, actions: String(actions) };
  element.hidden = actions.length === 0;
  const applies = new Map(actions);
  form.hidden ||= !applies.get("backfill");
  zoneNote.textContent = `Dates are in ${zone}.`;
  buttons.forEach((made, action) => enable(made, applies.get(action) ?? false));
}

form.addEventListener("input", forgetCount);
for (const input of [from, to]) {
  input.addEventListener("keydown", (event) => event.key === "Enter" && !event.repeat && countBackfill());
}
