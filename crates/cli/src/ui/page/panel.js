// One object: why it waits, its chain, its runs and their logs.

import { ask } from "./api.js";
import * as actions from "./actions.js";
import { charts } from "./charts.js";
import { badge, byId, html, itemButton, redraw, section, within } from "./dom.js";
import { local, stateOf, summary } from "./runs.js";
import { slotGrid } from "./slots.js";

const LOG_EVERY = 2000;
const SO_FAR = " so far: ";
/** Older ones are reached from the charts and the timeline. */
const LISTED_RUNS = 6;

const panel = byId("panel");
const [head, body] = [html("div"), html("div")];
const logText = html("pre", { id: "log", tabindex: 0 });
const logTitle = html("h3");
const log = html("section", {}, logTitle, logText);
const progress = html("div", { id: "progress" });
panel.append(head, progress, actions.element, body, log);

/** @type {Detail | null} */
let detail = null;
let [wanted, chosenRun, settledLog] = ["", "", ""];

/** @type {(pairs: [string, string][]) => HTMLElement} */
const facts = (pairs) =>
  html(
    "dl",
    {},
    ...pairs.flatMap(([name, value]) => [
      html("dt", {}, name),
      html("dd", { title: value }, name === "Next run" || name === "Updated" ? local(value) : value),
    ]),
  );

/** @type {(namespace: string, link: Link) => HTMLElement} */
function chainLink(namespace, link) {
  /** @type {(id: string, text: string) => HTMLElement} */
  const step = (id, text) => html("button", { class: "link", "data-open": id }, text);
  const store = link.store?.includes("/") ? link.store : `${namespace}/${link.store}`;
  const steps = [
    step(`DataSet/${namespace}/${link.dataset}`, link.dataset),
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

/** @type {(run: Run, isChosen: boolean) => HTMLElement} */
function runButton(run, isChosen) {
  return html(
    "button",
    { class: "run", "data-run": run.job, "data-key": run.job, "aria-pressed": String(isChosen), title: run.job },
    badge(stateOf(run), run.phase),
    html("span", {}, ` ${local(run.startedAt)}`),
    html("div", { class: "quiet" }, summary(run)),
    run.message !== undefined && html("div", { class: "message" }, run.message),
  );
}

/** @type {(column: Detail["columns"][number]) => HTMLElement} */
const columnLine = (column) =>
  html(
    "li",
    {},
    html("code", {}, column.name),
    html("span", { class: "quiet" }, ` ${column.type}${column.from ? ` ← ${column.from}` : ""} `),
    column.pii === true && html("span", { class: "badge personal" }, "PII"),
  );

/** @type {(line: Detail["health"][number]) => HTMLElement} */
const healthLine = ({ name, state, message }) => html("li", { class: "health" }, badge(state, name), " ", message);

/** @type {(title: string, lines: HTMLElement[]) => HTMLElement | false} */
const listing = (title, lines) => lines.length > 0 && section(title, html("ul", {}, ...lines.slice(0, 500)));

/** @returns {Run | undefined} */
const shownRun = () =>
  detail?.streams ? undefined : (detail?.runs.find((run) => run.job === chosenRun) ?? detail?.runs[0]);

/** @param {Detail} it */
function draw(it) {
  const { item, chain } = it;
  const said = [item, ...it.health].map((one) => one.message);
  const others = it.conditions.filter(
    (one) => one.status === "False" && !said.some((text) => text.includes(one.message)),
  );
  /** @type {(links?: Link[]) => HTMLElement[]} */
  const chains = (links = []) => links.map((link) => chainLink(item.namespace, link));
  redraw(head, [item, others], () => [
    html("button", { class: "close", "data-open": "", "data-key": "close", "aria-label": "Close" }, "×"),
    html("div", { class: "quiet" }, item.namespace ? `${item.kind} in ${item.namespace}` : item.kind),
    html("h2", {}, item.name),
    html("p", { class: "verdict", "data-state": item.state }, badge(item.state), " ", item.message),
    ...others.map((one) => html("p", { class: "problem" }, `Not ${one.type}: ${one.message}`)),
  ]);
  actions.show(item.id, it.actions);
  const listed = it.runs.filter((run, index) => index < LISTED_RUNS || run === shownRun());
  redraw(body, [it, chosenRun], () => [
    facts(it.facts),
    html("div", { class: "labels" }, ...it.labels.map(([key, value]) => html("code", {}, `${key}=${value}`))),
    listing("Health", it.health.map(healthLine)),
    slotGrid(it.slots),
    ...charts(it.runs, it.usualSeconds),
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
      listed.map((run) => html("li", {}, runButton(run, run === shownRun()))),
    ),
  ]);
}

/** A sync's pods log how far it has got, each line after its time. @type {(log: string) => void} */
function drawProgress(log) {
  const lines = log.split("\n").filter((line) => line.includes(SO_FAR));
  const latest = lines.sort().at(-1)?.split(SO_FAR)[1] ?? "";
  const percent = /^(\d+)%/.exec(latest)?.[1];
  const bar = html("progress", { max: 100, "aria-label": "Progress", ...(percent ? { value: percent } : {}) });
  progress.replaceChildren(...(latest ? [bar, html("div", { class: "quiet" }, latest)] : []));
}

/** @returns {Promise<void>} */
async function readLog() {
  const [id, run] = [wanted, shownRun()];
  log.hidden = !run && !detail?.streams;
  // The log of an attempt that has ended is read once.
  if (log.hidden || (run && settledLog === run.job)) return;
  const response = await ask("log", { id, run: run?.job ?? "" });
  const text = await response.text();
  if (id !== wanted || run?.job !== shownRun()?.job) return;
  settledLog = run?.finishedAt ? run.job : "";
  const isAtEnd = logText.scrollTop + logText.clientHeight >= logText.scrollHeight - 4;
  logTitle.textContent = run ? `Log of run ${run.number}` : "Log";
  logText.classList.toggle("quiet", !response.ok);
  // eslint-disable-next-line no-control-regex -- terminal colours would show as noise
  const plain = text.replace(/\u001b\[[0-9;]*m/g, "") || "Nothing was printed.";
  drawProgress(run?.phase === "Running" ? plain : "");
  if (logText.textContent !== plain) logText.textContent = plain;
  if (isAtEnd) logText.scrollTop = logText.scrollHeight;
}

/** The header says when the server is gone. */
const ignore = () => {};

/**
 * Shows an object as it is now, or with an empty id closes the panel.
 * @param {string} id
 * @param {string} [run] The Job of the run to show the log of.
 * @returns {Promise<void>}
 */
export async function show(id, run) {
  if (id !== wanted) [detail, chosenRun, settledLog, logText.textContent] = [null, "", "", ""];
  if (id !== wanted) actions.show("", []);
  if (id !== wanted) drawProgress("");
  const before = shownRun()?.job;
  [wanted, chosenRun] = [id, run ?? chosenRun];
  panel.hidden = !id;
  const response = id ? await ask("detail", { id }).catch(ignore) : null;
  /** @type {Detail | null} */
  const found = response?.ok ? await response.json() : null;
  if (id !== wanted || !found) return;
  draw((detail = found));
  if (!before || before !== shownRun()?.job) await readLog().catch(ignore);
}

panel.addEventListener("click", (event) => {
  const run = within(event, "[data-run]")?.dataset.run;
  if (!run || !detail) return;
  chosenRun = run;
  draw(detail);
  readLog().catch(ignore);
});

setInterval(() => document.hidden || readLog().catch(ignore), LOG_EVERY);
