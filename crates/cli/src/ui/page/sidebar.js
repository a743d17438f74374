// Search results, what needs attention, and the tree of Connectors, Stores and DataSets.

import { badge, byId, html, itemButton, redraw, section } from "./dom.js";
import { withTimes } from "./time.js";

const LISTED = 100;
const sidebar = byId("sidebar");
/** Which branches the user has opened or closed. @type {Map<string, boolean>} */
const opened = new Map();

/** @type {(items: Item[], draw: (item: Item) => HTMLElement) => HTMLElement} */
const list = (items, draw) =>
  html(
    "ul",
    {},
    ...items.slice(0, LISTED).map((item) => html("li", {}, draw(item))),
    items.length > LISTED && html("li", { class: "quiet" }, `and ${items.length - LISTED} more; search or filter`),
  );

/** @type {(item: Item) => HTMLElement} */
const problem = (item) =>
  itemButton(item, html("span", { class: "message" }, badge(item.state), " ", withTimes(item.message)));

/** @type {(item: Item) => HTMLElement} */
function branch(item) {
  const { children } = /** @type {Branch} */ (item);
  if (children.length === 0) return html("div", { class: "leaf" }, itemButton(item));
  const summary = html("summary", { "data-key": `fold ${item.id}` }, itemButton(item));
  const details = /** @type {HTMLDetailsElement} */ (html("details", {}, summary));
  // A closed branch holds no elements, however many DataSets it has.
  const grow = () => details.open && details.childElementCount === 1 && details.append(list(children, branch));
  details.open = opened.get(item.id) ?? children.length <= 12;
  grow();
  details.addEventListener("toggle", () => {
    opened.set(item.id, details.open);
    grow();
  });
  return details;
}

/** @type {(branches: Branch[]) => Item[]} */
const flatten = (branches) => branches.flatMap((it) => [it, ...flatten(it.children)]);

/**
 * The objects whose name holds the text, or that have such a column; the closest first.
 * @param {Overview} overview
 * @param {string} text
 * @returns {Item[]}
 */
export function search({ picture, others, tree }, text) {
  const wanted = text.toLowerCase();
  /** @type {(item: Item & Partial<Box & Branch>) => boolean} */
  const matches = (item) =>
    (wanted.includes("/") ? `${item.namespace}/${item.name}` : item.name).includes(wanted) ||
    (item.fields ?? item.rows?.map((row) => row.name) ?? []).some((name) => name.toLowerCase().includes(wanted));
  const found = [...flatten(tree), ...others, ...picture.nodes].filter(matches);
  /** @type {(item: Item) => number} */
  const distance = ({ name }) => name.length + (name.includes(wanted) ? 0 : 1000);
  return [...new Map(found.map((item) => [item.id, item])).values()].sort((a, b) => distance(a) - distance(b));
}

/** @type {(overview: Overview, found: Item[] | null) => void} */
export function show({ attention, tree }, found) {
  redraw(sidebar, found ?? [attention, tree], () => {
    if (found) return [section(`Found (${found.length})`, list(found, itemButton))];
    const problems =
      attention.length > 0 ? list(attention, problem) : html("p", { class: "quiet" }, "Nothing is failing or stale.");
    return [section(`Needs attention (${attention.length})`, problems), section("Stores", list(tree, branch))];
  });
}
