// The controls, and the loop that keeps the page up to date.

import { choose, chooseTyped, chosen } from "./address.js";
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

/** @returns {void} */
function showChosen() {
  panel.show(chosen("open"), chosen("run"));
  canvas.mark({ selected: chosen("open"), field: chosen("field") });
}

/** With no id, it closes the panel. @type {(id: string, field?: string, run?: string) => void} */
function open(id, field = "", run = "") {
  const before = chosen("open");
  const wasInPanel = byId("panel").contains(document.activeElement);
  choose({ open: id, field, run });
  showChosen();
  const isDrawn = canvas.reveal(id || before, !id);
  // What had the focus may be gone.
  if (id && id !== before && wasInPanel) panel.focus();
  else if (!id && !isDrawn && wasInPanel) search.focus();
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
  else if (next.isCutOff) showConnection("failed", "The cluster does not answer");
  else if (next.notices.length > 0) showConnection("stale", "Partly out of date");
  else showConnection("ok", "Live");
  redraw(byId("notices"), next.notices, () => next.notices.map((notice) => html("p", {}, notice)));
  const names = [...new Set(["", ...next.namespaces, chosen("namespace")])];
  if (names.join() !== Array.from(namespace.children, (option) => option.getAttribute("value")).join()) {
    namespace.replaceChildren(...names.map((name) => html("option", { value: name }, name || "All namespaces")));
  }
  namespace.value = chosen("namespace");
  document.body.classList.toggle("namespaces", next.namespaces.length > 1 && !chosen("namespace"));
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
    chosen("view") === "columns" && !chosen("labels")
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
      showChosen();
      if (isFirst) {
        camera.fit();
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
  choose({ [name]: value });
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
  const { open: id, run, field, view, zoom, hours } = within(event, "button, circle")?.dataset ?? {};
  if (id !== undefined || run) open(id ?? chosen("open"), "", run);
  if (field) {
    choose({ view: "columns", field });
    follow();
  }
  if (hours !== undefined) filter("hours", hours);
  if (view) filter("view", view);
  if (zoom) KEYS[zoom]();
});

/** @param {string} text */
function searchFor(text) {
  search.value = text;
  chooseTyped("search", text);
  find();
}

search.addEventListener("input", () => searchFor(search.value));
search.addEventListener("keydown", (event) => {
  const first = find()?.[0];
  if (event.key === "Enter" && first) {
    const text = search.value.trim().toLowerCase();
    const rows = overview?.picture.nodes.find((node) => node.id === first.id)?.rows;
    open(first.id, rows?.find((row) => row.name.toLowerCase() === text)?.name);
    search.value = "";
    choose({ search: "" }, false);
    find();
    if (!canvas.reveal(first.id, true)) panel.focus();
  } else if (event.key === "ArrowDown" || event.key === "Escape") {
    if (event.key === "Escape") searchFor("");
    search.blur();
    byId("sidebar").querySelector("button")?.focus();
  } else {
    return;
  }
  event.preventDefault();
});
namespace.addEventListener("change", () => filter("namespace", namespace.value));
labels.addEventListener("input", () => {
  chooseTyped("labels", labels.value);
  follow();
});
byId("theme").addEventListener("click", () => {
  setTheme(document.documentElement.dataset.theme !== "dark");
  choose({ theme: document.documentElement.dataset.theme ?? "" }, false);
});
canvas.onOpen(open);
panel.onRunRequested(() => open(chosen("open")));

/** @returns {void} */
function start() {
  // Out of the address, so that a link which is passed on lets nobody in.
  if (chosen("token")) keepToken(chosen("token"));
  if (chosen("token")) choose({ token: "" }, false);
  setTheme(chosen("theme") ? chosen("theme") === "dark" : matchMedia("(prefers-color-scheme: dark)").matches);
  labels.value = chosen("labels");
  search.value = chosen("search");
  showChosen();
  follow();
}

addEventListener("hashchange", start);
start();
