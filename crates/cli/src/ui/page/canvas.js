// The drawing: keeping it up to date, lighting up a path through it, and moving about it by keyboard.

import * as camera from "./camera.js";
import { byId, within } from "./dom.js";
import { drawBox, drawEdge } from "./shapes.js";

const world = byId("world");
/** @type {Picture} */
let picture = { size: [0, 0], nodes: [], edges: [] };
/** @type {SVGElement[]} */
let boxes = [];
/** @type {SVGElement[]} */
let arrows = [];
/** @type {{selected: string, field: string, found: Set<string> | null}} */
const marks = { selected: "", field: "", found: null };

/** @type {(id: string | null | undefined) => number} */
const indexOf = (id) => picture.nodes.findIndex((node) => node.id === id);

/** @type {(it: Picture) => string} */
const outline = (it) => JSON.stringify([it.nodes.map((node) => [node.id, node.corner, node.size]), it.edges]);

/** @param {Picture} next */
export function show(next) {
  const focused = document.activeElement?.getAttribute("data-id");
  if (outline(next) === outline(picture)) {
    next.nodes.forEach((node, index) => {
      if (JSON.stringify(node) === JSON.stringify(picture.nodes[index])) return;
      const old = boxes[index];
      old.replaceWith((boxes[index] = drawBox(node)));
    });
  } else {
    boxes = next.nodes.map(drawBox);
    arrows = next.edges.map((edge) => drawEdge(edge, next.nodes));
    world.replaceChildren();
    for (const element of arrows.concat(boxes)) world.append(element);
  }
  picture = next;
  camera.resize(next.size);
  mark({});
  boxes[indexOf(focused)]?.focus({ preventScroll: true });
}

/**
 * The edges that lead to and from a node, or one row of it, however far.
 * @param {number} start
 * @param {number | null} row
 * @returns {Set<Edge>}
 */
function trace(start, row) {
  const path = new Set();
  /** @type {(edge: Edge, end: number) => string} */
  const port = (edge, end) => `${end ? edge.to : edge.from}:${edge.rows?.[end] ?? 0}`;
  const rows = row === null ? [0, ...picture.nodes[start].rows.keys()] : [row];
  for (const end of [0, 1]) {
    /** @type {Map<string, Edge[]>} */
    const leaving = new Map();
    for (const edge of picture.edges) {
      if (!leaving.get(port(edge, end))?.push(edge)) leaving.set(port(edge, end), [edge]);
    }
    // Iterating over a set also visits what is added meanwhile.
    const reached = new Set(rows.map((index) => `${start}:${index}`));
    for (const place of reached) {
      for (const edge of leaving.get(place) ?? []) {
        path.add(edge);
        reached.add(port(edge, 1 - end));
      }
    }
  }
  return path;
}

/** @param {Partial<typeof marks>} changes */
export function mark(changes) {
  const { selected, field, found } = Object.assign(marks, changes);
  const start = indexOf(selected);
  const row = picture.nodes[start]?.rows.findIndex(({ name }) => name === field) ?? -1;
  const path = start < 0 ? null : trace(start, row < 0 ? null : row);
  world.querySelector(".row.chosen")?.classList.remove("chosen");
  boxes[start]?.querySelectorAll(".row")[row]?.classList.add("chosen");
  const onPath = new Set([start, ...[...(path ?? [])].flatMap((edge) => [edge.from, edge.to])]);
  picture.nodes.forEach((node, index) => {
    boxes[index].classList.toggle("selected", index === start);
    boxes[index].classList.toggle("dimmed", found ? !found.has(node.id) : path !== null && !onPath.has(index));
    // The graph is one stop for the Tab key.
    const stop = index === Math.max(start, 0) ? 0 : -1;
    if (boxes[index].tabIndex !== stop) boxes[index].tabIndex = stop;
  });
  picture.edges.forEach((edge, index) => {
    arrows[index].classList.toggle("traced", path?.has(edge) ?? false);
    arrows[index].classList.toggle("dimmed", found !== null || (path !== null && !path.has(edge)));
  });
}

/** Says whether it is in the drawing. @type {(id: string, takesFocus?: boolean) => boolean} */
export function reveal(id, takesFocus = false) {
  const index = indexOf(id);
  if (index < 0) return false;
  camera.reveal(picture.nodes[index]);
  if (takesFocus) boxes[index].focus({ preventScroll: true });
  return true;
}

/**
 * Left and right follow an edge, if there is one. Otherwise a key goes to the nearest box that way.
 * @param {number} index
 * @param {string} key
 * @returns {Box | undefined}
 */
function neighbour(index, key) {
  const { nodes, edges } = picture;
  const [x, y] = nodes[index].corner;
  /** @type {(joined: Box[], direction: number) => Box[]} */
  const orElse = (joined, direction) =>
    joined.length > 0 ? joined : nodes.filter((node) => (node.corner[0] - x) * direction > 0);
  /** @type {Record<string, () => Box[]>} */
  const ways = {
    ArrowLeft: () =>
      orElse(
        edges.filter((edge) => edge.to === index).map((edge) => nodes[edge.from]),
        -1,
      ),
    ArrowRight: () =>
      orElse(
        edges.filter((edge) => edge.from === index).map((edge) => nodes[edge.to]),
        1,
      ),
    ArrowUp: () => nodes.filter((node) => node.corner[1] < y),
    ArrowDown: () => nodes.filter((node) => node.corner[1] > y),
  };
  /** @type {(box: Box) => number} */
  const distance = ({ corner }) => 3 * Math.abs(corner[0] - x) + Math.abs(corner[1] - y);
  return ways[key]?.().sort((a, b) => distance(a) - distance(b))[0];
}

/** The field below or above the one that is traced. @type {(id: string, step: number) => string} */
function nextField(id, step) {
  const names = picture.nodes[indexOf(id)].rows.map((row) => row.name);
  const at = marks.selected === id ? names.indexOf(marks.field) : -1;
  return (at < 0 ? names.at(Math.min(step, 0)) : names[at + step]) ?? "";
}

/** @param {(id: string, field: string) => void} open */
export function onOpen(open) {
  world.addEventListener("click", (event) => {
    const id = within(event, ".node")?.dataset.id;
    if (id) open(id, within(event, ".row")?.dataset.field ?? "");
  });
  world.addEventListener("keydown", (event) => {
    const id = within(event, ".node")?.dataset.id;
    if (!id) return;
    const next = neighbour(indexOf(id), event.key);
    const step = event.shiftKey ? { ArrowUp: -1, ArrowDown: 1 }[event.key] : undefined;
    if (step) open(id, nextField(id, step));
    else if (next) reveal(next.id, true);
    else if (event.key === "Enter" || event.key === " ") open(id, "");
    else return;
    event.preventDefault();
  });
}
