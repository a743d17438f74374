// Elements are built from nodes and never from markup, so text from the cluster stays text.

/** @typedef {Node | string | null | false} Child */
/** @typedef {Record<string, string | number>} Attributes */

/** @type {Record<State, string>} */
export const STATES = {
  failed: "Failed",
  broken: "Not ready",
  missing: "Missing",
  stuck: "Cannot start",
  stalled: "Stalled",
  unverified: "Not verified",
  stale: "Stale",
  flagged: "Governance",
  retrying: "Pending",
  running: "Running",
  suspended: "Suspended",
  ok: "Healthy",
  idle: "Idle",
};

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(event: Event, selector: string) => HTMLElement | null} */
export const within = (event, selector) => (event.target instanceof Element ? event.target.closest(selector) : null);

/** @type {(state: State, text?: string) => HTMLElement} */
export const badge = (state, text = STATES[state]) => html("span", { class: "badge", "data-state": state }, text);

/** @type {(item: Item, ...more: Child[]) => HTMLElement} */
export const itemButton = (item, ...more) =>
  html(
    "button",
    { class: "item", "data-open": item.id, "data-key": item.id, title: `${item.id}: ${STATES[item.state]}` },
    html("span", { class: "dot", "data-state": item.state }),
    html(
      "span",
      {},
      html("span", { class: "namespace" }, item.namespace && `${item.namespace}/`),
      html("span", { class: "name" }, item.name),
    ),
    html("span", { class: "kind" }, item.kind),
    ...more,
  );

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const section = (title, ...children) => html("section", {}, html("h3", {}, title), ...children);

/** @type {WeakMap<Element, string>} */
const shown = new WeakMap();

/**
 * Draws again only if the data has changed, and keeps the focus on the element with the same `data-key`.
 * @param {HTMLElement} parent
 * @param {unknown} data
 * @param {() => Child[]} draw
 */
export function redraw(parent, data, draw) {
  const text = JSON.stringify(data);
  if (shown.get(parent) === text) return;
  shown.set(parent, text);
  const key = parent.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  parent.replaceChildren(fill(document.createElement("div"), { class: "contents" }, draw()));
  const again = key && parent.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (again instanceof HTMLElement) again.focus({ preventScroll: true });
}
