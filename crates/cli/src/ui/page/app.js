// The controls, and the loop that keeps the page up to date. What is on show is kept in the address, so it can be shared.

import { ask, keepToken } from "./api.js";
import * as camera from "./camera.js";
import * as canvas from "./canvas.js";
import { STATES, byId, html, redraw, within } from "./dom.js";
import * as panel from "./panel.js";
import * as sidebar from "./sidebar.js";
import * as timeline from "./timeline.js";

/** Changes that come faster than this are drawn together. */
const PAUSE = 300;
const RETRY = 2000;

const [search, namespace, labels] = ["search", "namespace", "labels"].map(
  (id) => /** @type {HTMLInputElement} */ (byId(id)),
);
/** @type {Overview | null} */
let overview = null;
let following = new AbortController();

/** A `#view=runs` may be put after the printed address, which has a `#` already. @type {() => URLSearchParams} */
const allChosen = () => new URLSearchParams(location.hash.replaceAll("#", "&"));

/** @type {(name: string) => string} */
const chosen = (name) => allChosen().get(name) ?? "";

/** @type {(name: string, value: string) => void} */
function choose(name, value) {
  const choices = allChosen();
  if (value) choices.set(name, value);
  else choices.delete(name);
  history.replaceState(null, "", `#${choices}`);
}

/** @type {(id: string, row?: number | null, run?: string) => void} */
function open(id, row = null, run = undefined) {
  const before = chosen("open");
  choose("open", id);
  panel.show(id, run);
  canvas.mark({ selected: id, row });
  canvas.reveal(id || before, !id);
}

/** @returns {Item[] | null} */
function find() {
  const text = search.value.trim();
  const found = overview && text ? sidebar.search(overview, text) : null;
  if (overview) sidebar.show(overview, found);
  const ids = found && new Set(found.map((item) => item.id));
  canvas.mark({ found: ids });
  timeline.show(overview?.timeline ?? null, Number(chosen("hours")) || 0, ids);
  return found;
}

/** @type {(state: State, text: string) => void} */
const showConnection = (state, text) =>
  redraw(byId("connection"), text, () => [html("span", { class: "dot", "data-state": state }), text]);

/** @param {Overview} next */
function draw(next) {
  overview = next;
  const { nodes } = next.picture;
  canvas.show(next.picture);
  find();
  if (!next.live) showConnection("idle", "From files");
  else if (next.notices.length > 0) showConnection("stale", "Partly out of date");
  else showConnection("ok", "Live");
  redraw(byId("notices"), next.notices, () => next.notices.map((notice) => html("p", {}, notice)));
  const names = [...new Set(["", ...next.namespaces, chosen("namespace")])];
  if (names.join() !== Array.from(namespace.children, (option) => option.getAttribute("value")).join()) {
    namespace.replaceChildren(...names.map((name) => html("option", { value: name }, name || "All namespaces")));
  }
  namespace.value = chosen("namespace");
  const states = /** @type {State[]} */ (Object.keys(STATES));
  const counts = states.map((state) => ({ state, count: nodes.filter((node) => node.state === state).length }));
  redraw(byId("legend"), counts, () =>
    counts.map(
      ({ state, count }) =>
        count > 0 && html("li", {}, html("span", { class: "dot", "data-state": state }), `${count} ${STATES[state]}`),
    ),
  );
  byId("empty").hidden = nodes.length > 0;
  byId("empty").textContent =
    chosen("view") === "columns"
      ? "No column here names its origin. Add from: <dataset>.<field> to a schema."
      : "No Transform or DataSet is here. Try another namespace or label, or apply a package.";
}

/**
 * Asks for the picture that the address describes, and then for each change of it.
 * @returns {Promise<void>}
 */
async function follow() {
  following.abort();
  const { signal } = (following = new AbortController());
  const view = chosen("view") || "pipelines";
  for (const button of document.querySelectorAll("[data-view]")) {
    button.setAttribute("aria-pressed", String(button.getAttribute("data-view") === view));
  }
  for (let after = "", isFirst = true; !signal.aborted;) {
    let pause = PAUSE;
    try {
      const query = { view, namespace: chosen("namespace"), labels: chosen("labels"), after };
      const response = await ask("overview", query, { signal });
      if (response.status === 403) return showConnection("failed", "Open the address that kubectl dk ui printed");
      /** @type {Overview} */
      const next = await response.json();
      draw(next);
      panel.show(chosen("open"));
      if (isFirst) {
        camera.fit();
        canvas.mark({ selected: chosen("open"), row: null });
        canvas.reveal(chosen("open"));
      }
      [after, isFirst] = [String(next.version), false];
    } catch (error) {
      if (signal.aborted) return;
      console.warn(error);
      showConnection("failed", "kubectl dk ui has stopped");
      [after, pause] = ["", RETRY];
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** @type {(name: string, value: string) => void} */
function filter(name, value) {
  choose(name, value);
  follow();
}

/** @param {boolean} isDark */
function setTheme(isDark) {
  document.documentElement.dataset.theme = isDark ? "dark" : "light";
  byId("theme").textContent = isDark ? "Light mode" : "Dark mode";
}

/** @type {Record<string, () => void>} */
const KEYS = {
  "/": () => search.select(),
  "+": () => camera.zoom(1.3),
  "=": () => camera.zoom(1.3),
  "-": () => camera.zoom(1 / 1.3),
  0: () => camera.fit(),
  p: () => filter("view", ""),
  c: () => filter("view", "columns"),
  r: () => filter("view", "runs"),
  Escape: () => open(""),
};

addEventListener("keydown", (event) => {
  if (within(event, "input, select") || event.ctrlKey || event.metaKey || event.altKey || !KEYS[event.key]) return;
  event.preventDefault();
  KEYS[event.key]();
});

addEventListener("click", (event) => {
  const { open: id, run, view, zoom, hours } = within(event, "button")?.dataset ?? {};
  if (id !== undefined) open(id, null, run);
  if (hours !== undefined) filter("hours", hours);
  if (view) filter("view", view);
  if (zoom) KEYS[zoom]();
});

search.addEventListener("input", find);
search.addEventListener("keydown", (event) => {
  const first = event.key === "Enter" && find()?.[0];
  if (!first) return;
  event.preventDefault();
  search.value = "";
  find();
  open(first.id);
  canvas.reveal(first.id, true);
});
namespace.addEventListener("change", () => filter("namespace", namespace.value));
labels.addEventListener("input", () => filter("labels", labels.value));
byId("theme").addEventListener("click", () => {
  setTheme(document.documentElement.dataset.theme !== "dark");
  choose("theme", document.documentElement.dataset.theme ?? "");
});
canvas.onOpen(open);

/** @returns {void} */
function start() {
  // Out of the address, so that a link which is passed on lets nobody in.
  if (chosen("token")) keepToken(chosen("token"));
  if (chosen("token")) choose("token", "");
  setTheme(chosen("theme") ? chosen("theme") === "dark" : matchMedia("(prefers-color-scheme: dark)").matches);
  labels.value = chosen("labels");
  follow();
}

addEventListener("hashchange", start);
start();
