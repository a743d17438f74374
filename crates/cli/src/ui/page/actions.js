// The buttons of a Transform. They are outside what the panel draws again, so that a change loses no typing.

import { ask } from "./api.js";
import { html, redraw, within } from "./dom.js";

/** @type {Record<string, string>} */
const LABELS = {
  run: "Run",
  cancel: "Cancel",
  suspend: "Suspend",
  resume: "Resume",
  backfill: "Backfill…",
  "stop-backfill": "Stop backfill",
};

/** @type {(label: string, placeholder: string) => HTMLInputElement} */
const field = (label, placeholder) =>
  /** @type {HTMLInputElement} */ (html("input", { "aria-label": label, placeholder, autocomplete: "off" }));

const [from, to] = [field("From", "From: 2026-01-31"), field("To", "To: now")];
const submit = html("button", { class: "action" });
const [buttons, form] = [html("div", { class: "buttons" }), html("form", { class: "buttons" }, from, to, submit)];
const reply = html("div", { id: "reply", "aria-live": "polite" });
export const element = html("div", { id: "actions" }, buttons, form, reply);

let [shownId, isCounted, isBusy] = ["", false, false];

/** A backfill is counted before it is started, and again after each edit. @param {boolean} counted */
function setCounted(counted) {
  isCounted = counted;
  submit.textContent = counted ? "Start" : "Count";
}

/** @type {(action: string) => Promise<boolean>} */
async function act(action) {
  if (isBusy) return false;
  isBusy = true;
  const id = shownId;
  const query = { id, action, from: from.value, to: to.value };
  let [isDone, lines] = [false, ["kubectl dk ui did not answer"]];
  try {
    const response = await ask("action", query, { method: "POST" });
    [isDone, lines] = [response.ok, response.ok ? await response.json() : [await response.text()]];
  } catch (error) {
    console.warn(error);
  }
  isBusy = false;
  if (id !== shownId) return false;
  reply.replaceChildren(...lines.map((line) => html("p", { class: isDone ? "quiet" : "problem" }, line)));
  return isDone;
}

/** @type {(id: string, actions: string[]) => void} */
export function show(id, actions) {
  if (id !== shownId) {
    [shownId, from.value, to.value, form.hidden] = [id, "", "", true];
    reply.replaceChildren();
    setCounted(false);
  }
  element.hidden = actions.length === 0;
  form.hidden ||= !actions.includes("backfill");
  redraw(buttons, actions, () =>
    actions.map((action) =>
      html("button", { class: "action", "data-action": action, "data-key": action }, LABELS[action]),
    ),
  );
}

buttons.addEventListener("click", (event) => {
  const action = within(event, "[data-action]")?.dataset.action;
  // The second click of a double click would repeat the action, or land on the button that took its place.
  if (!action || event.detail > 1) return;
  if (action !== "backfill") act(action);
  else if (!(form.hidden = !form.hidden)) from.focus();
});
submit.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
form.addEventListener("input", () => setCounted(false));
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const [starts, range] = [isCounted, `${from.value}/${to.value}`];
  const isDone = await act(starts ? "backfill" : "count-backfill");
  setCounted(isDone && !starts && range === `${from.value}/${to.value}`);
  form.hidden ||= isDone && starts;
});
