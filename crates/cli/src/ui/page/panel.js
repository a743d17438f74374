// One object: why it waits, its chain, its runs and their logs.

import { ask } from "./api.js";
import * as actions from "./actions.js";
import { charts } from "./charts.js";
import { badge, byId, html, itemButton, redraw, section } from "./dom.js";
import * as log from "./log.js";
import { stateOf, summary } from "./runs.js";
import { slotGrid } from "./slots.js";
import { inZone, withTimes } from "./time.js";

/** Older ones are reached from the charts and the timeline. */
const LISTED_RUNS = 6;
/** The facts whose times are those of the schedule. */
const SCHEDULED = ["Waiting", "Next run", "Backfill"];
const TIMES = ["Updated", "Synced", "Next verification"];

const panel = byId("panel");
const [title, head, body] = [html("div"), html("div"), html("div")];
const middle = html("div", { id: "details" }, head, log.progress, body);
// Nothing whose height changes is above the buttons.
panel.append(title, actions.element, middle, log.element);

/** @type {Detail | null} */
let detail = null;
let [wanted, chosenRun, asked] = ["", "", 0];

/** @type {(it: Detail) => HTMLElement} */
function facts({ facts: pairs, zone }) {
  /** @type {(name: string, value: string) => string} */
  const text = (name, value) => {
    if (SCHEDULED.includes(name)) return withTimes(value, zone);
    return TIMES.includes(name) ? inZone(value) : value;
  };
  return html(
    "dl",
    {},
    ...pairs.flatMap(([name, value]) => [html("dt", {}, name), html("dd", { title: value }, text(name, value))]),
  );
}

/** @type {(namespace: string, link: Link) => HTMLElement} */
function chainLink(namespace, link) {
  /** @type {(id: string, text: string) => HTMLElement} */
  const step = (id, text) => html("button", { class: "link", "data-open": id, "data-key": id }, text);
  const store = link.store?.includes("/") ? link.store : `${namespace}/${link.store}`;
  const steps = [
    link.selector
      ? step(
          `${link.selector === "group" ? "DataSetGroup" : "DataSet"}/${namespace}/${link.dataset}`,
          `${link.selector} ${link.dataset}`,
        )
      : step(`DataSet/${namespace}/${link.dataset}`, link.dataset),
    link.store && step(`Store/${store}`, link.store),
    link.connector && step(`Connector//${link.connector}`, `${link.connector} ${link.connectorVersion ?? ""}`),
  ];
  return html(
    "li",
    {},
    ...steps.flatMap((one, index) => (one ? [index > 0 && " → ", one] : [])),
    html("div", { class: "quiet" }, [link.location, link.plugin].filter(Boolean).join(" · ")),
    link.problem && html("div", { class: "problem" }, link.problem),
  );
}

/** @type {(run: Run, isChosen: boolean, zone: string | null) => HTMLElement} */
function runButton(run, isChosen, zone) {
  return html(
    "button",
    { class: "run", "data-run": run.job, "data-key": run.job, "aria-pressed": String(isChosen), title: run.job },
    badge(stateOf(run), run.phase),
    html("span", {}, ` ${inZone(run.startedAt)}`),
    html("div", { class: "quiet" }, summary(run, zone)),
    run.message !== undefined && html("div", { class: "message" }, run.message),
  );
}

/** @type {(column: Detail["columns"][number]) => HTMLElement} */
const columnLine = (column) =>
  html(
    "li",
    {},
    html(
      "button",
      { class: "link", "data-field": column.name, "data-key": column.name, title: "Trace it" },
      html("code", {}, column.name),
    ),
    html("span", { class: "quiet" }, ` ${column.type}${column.from ? ` ← ${column.from}` : ""} `),
    column.pii === true && html("span", { class: "badge personal" }, "PII"),
  );

/** @type {(line: Detail["health"][number]) => HTMLElement} */
const healthLine = ({ name, state, message }) =>
  html("li", { class: "health" }, badge(state, name), " ", withTimes(message));

/** @type {(title: string, lines: HTMLElement[]) => HTMLElement | false} */
const listing = (title, lines) => lines.length > 0 && section(title, html("ul", {}, ...lines.slice(0, 500)));

/** @returns {Run | undefined} */
const shownRun = () =>
  detail?.streams ? undefined : (detail?.runs.find((run) => run.job === chosenRun) ?? detail?.runs[0]);

/** @type {(item: Pick<Item, "kind" | "namespace" | "name">) => void} */
const drawTitle = ({ kind, namespace, name }) =>
  redraw(title, [kind, namespace, name], () => [
    html("button", { class: "close", "data-open": "", "data-key": "close", "aria-label": "Close" }, "×"),
    html("div", { class: "quiet" }, namespace ? `${kind} in ${namespace}` : kind),
    html("h2", {}, name),
  ]);

/** In the place of an object that is not known yet. @type {(id: string, why: string) => void} */
function drawEmpty(id, why) {
  const [kind, namespace, ...name] = id.split("/");
  drawTitle({ kind, namespace, name: name.join("/") });
  redraw(head, why, () => [html("p", { class: "quiet" }, why)]);
  redraw(body, null, () => []);
  actions.show("", [], null);
  log.show("");
}

/** @param {Detail} it */
function draw(it) {
  const { item, chain } = it;
  const said = [item, ...it.health].map((one) => one.message);
  const others = it.conditions.filter(
    (one) => one.status === "False" && !said.some((text) => text.includes(one.message)),
  );
  /** @type {(links?: Link[]) => HTMLElement[]} */
  const chains = (links = []) => links.map((link) => chainLink(item.namespace, link));
  drawTitle(item);
  redraw(head, [item, others, it.isRequested, it.isReadOnly, it.zone], () => [
    html("p", { class: "verdict", "data-state": item.state }, badge(item.state), " ", withTimes(item.message, it.zone)),
    it.isRequested &&
      html(
        "p",
        { id: "requested", class: "verdict", "data-state": "retrying" },
        badge("retrying", "Requested"),
        " A run has been requested, and starts as soon as it can.",
        !it.isReadOnly && " Cancel withdraws the request.",
      ),
    ...others.map((one) => html("p", { class: "problem" }, `Not ${one.type}: ${one.message}`)),
    it.isReadOnly && html("p", { class: "quiet hint" }, "For buttons, start kubectl dk ui with --allow-actions."),
  ]);
  actions.show(item.id, it.actions, it.zone);
  log.show(it.streams || shownRun() ? item.id : "", shownRun());
  const listed = it.runs.filter((run, index) => index < LISTED_RUNS || run === shownRun());
  redraw(body, [it, chosenRun], () => [
    facts(it),
    html("div", { class: "labels" }, ...it.labels.map(([key, value]) => html("code", {}, `${key}=${value}`))),
    listing("Health", it.health.map(healthLine)),
    slotGrid(it.slots, it.slotZone),
    ...charts(it.runs, it.usualSeconds, it.zone),
    listing("Inputs", chains(chain?.inputs)),
    listing("Outputs", chains(chain?.outputs)),
    listing("Columns", it.columns.map(columnLine)),
    ...it.related.map(([title, items]) =>
      listing(
        title,
        items.map((one) => html("li", {}, itemButton(one))),
      ),
    ),
    listing(
      "Runs",
      listed.map((run) => html("li", {}, runButton(run, run === shownRun(), it.zone))),
    ),
  ]);
}

/**
 * Shows an object as it is now, or with an empty id closes the panel.
 * @param {string} id
 * @param {string} run The Job of the run to show the log of. By default, the latest.
 * @returns {Promise<void>}
 */
export async function show(id, run) {
  if (id !== wanted) detail = null;
  [wanted, chosenRun, panel.hidden] = [id, run, !id];
  if (detail) draw(detail);
  else drawEmpty(id, "Reading…");
  const turn = ++asked;
  if (!id) return;
  /** @type {Detail | null} */
  const found = await ask("detail", { id })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (turn !== asked) return;
  if (found) draw((detail = found));
  else if (!detail) drawEmpty(id, "kubectl dk ui did not answer.");
}

/** @type {() => void} */
export const focus = () => panel.focus();

/** @type {(listener: () => void) => void} */
export const onRunRequested = (listener) => actions.element.addEventListener("requested", listener);
