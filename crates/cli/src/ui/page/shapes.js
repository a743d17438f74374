// One box, and one arrow.

import { STATES, svg } from "./dom.js";

// The server leaves room for these heights.
const HEAD = 50;
const ROW = 22;
/** @type {Record<string, string>} */
const ICONS = {
  Transform: "M2 0 11 5.5 2 11z",
  DataSet: "M0 2c0-2.7 11-2.7 11 0v7c0 2.7-11 2.7-11 0zm0 0c0 2.7 11 2.7 11 0",
  DataSetGroup: "M0 3h8v8H0zM3 3V0h8v8H8",
  Tags: "M0 0h5l6 6-5 5-6-6z",
};

/** @type {(text: string, most: number) => string} */
const shorten = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

/** Names often differ only at their end. @type {(name: string, most: number) => string} */
function shortenName(name, most) {
  const [letters, end] = [[...name], Math.floor(most / 2)];
  return letters.length > most ? `${letters.slice(0, most - end - 1).join("")}…${letters.slice(-end).join("")}` : name;
}

/** @type {(isEqual: boolean, width: number) => SVGElement} */
const verifiedMark = (isEqual, width) =>
  svg(
    "g",
    { class: "verified", "data-state": isEqual ? "ok" : "failed", transform: `translate(${width - 12} 4)` },
    svg("title", {}, isEqual ? "Verified: the copy was equal to its source" : "The last verification did not pass"),
    svg("circle", { r: 9 }),
    svg("path", { d: isEqual ? "M-4 0-1 3 4-3" : "M-3-3 3 3M3-3-3 3" }),
  );

/** @type {(right: number, top: number, isUnmarked?: boolean) => SVGElement} */
const piiTag = (right, top, isUnmarked = false) =>
  svg(
    "g",
    { class: isUnmarked ? "pii unmarked" : "pii", transform: `translate(${right - 28} ${top})` },
    svg("title", {}, isUnmarked ? "Personal data flows in, but the field is not marked pii" : "Personal data"),
    svg("rect", { width: 28, height: 15, rx: 4 }),
    svg("text", { x: 14, y: 11 }, isUnmarked ? "PII!" : "PII"),
  );

/** @type {(row: Row, index: number, width: number) => SVGElement} */
function drawRow(row, index, width) {
  const hasTag = row.pii || row.unmarked;
  return svg(
    "g",
    { class: "row", "data-field": row.name, transform: `translate(0 ${HEAD + index * ROW})` },
    svg("title", {}, `${row.name}: ${row.type || "not declared"}`),
    svg("rect", { x: 1, width: width - 2, height: ROW }),
    svg("text", { x: 12, y: 15 }, shortenName(row.name, hasTag ? 19 : 16)),
    hasTag
      ? piiTag(width - 10, 4, row.unmarked)
      : svg("text", { class: "type", x: width - 10, y: 15 }, shorten(row.type, 9)),
  );
}

/** @type {(box: Box) => SVGElement} */
export function drawBox(box) {
  const [width, height] = box.size;
  const isTransform = box.kind === "Transform";
  const isTagged = box.pii && box.rows.length === 0;
  const caption = [box.state !== "idle" && box.state !== "ok" && STATES[box.state], box.caption].filter(Boolean);
  return svg(
    "g",
    {
      class: `node ${box.kind}`,
      "data-id": box.id,
      "data-state": box.state,
      transform: `translate(${box.corner.join(" ")})`,
      role: "button",
      tabindex: -1,
      "aria-label": `${box.kind} ${box.namespace}/${box.name}, ${STATES[box.state]}`,
    },
    svg("title", {}, `${box.namespace}/${box.name}\n${box.message}`),
    svg("rect", { class: "frame", width, height, rx: isTransform ? 25 : 7 }),
    svg("path", { class: "icon", d: ICONS[box.kind], transform: `translate(${isTransform ? 16 : 13} 19.5)` }),
    svg("text", { class: "name", x: 36, y: 22 }, shortenName(box.name, 20)),
    svg("text", { class: "namespace", x: 14, y: -4 }, shortenName(box.namespace, 28)),
    svg("text", { class: "caption", x: 36, y: 38 }, shorten(caption.join(" · "), isTagged ? 19 : 25)),
    isTagged && piiTag(width - 8, 27),
    box.verified !== null && verifiedMark(box.verified, width),
    ...box.rows.map((row, index) => drawRow(row, index, width)),
  );
}

/** @type {(edge: Edge, boxes: Box[]) => SVGElement} */
export function drawEdge(edge, boxes) {
  const [from, to] = [boxes[edge.from], boxes[edge.to]];
  /** @type {(box: Box, row?: number) => number} */
  const level = (box, row) => box.corner[1] + (row === undefined ? HEAD / 2 : HEAD + (row + 0.5) * ROW);
  // An arrow against the flow joins the facing sides, a little lower than one that goes with it.
  const isBack = to.corner[0] < from.corner[0];
  const [direction, drop] = isBack ? [-1, edge.rows ? 0 : 10] : [1, 0];
  let [x, y] = [from.corner[0] + (isBack ? 0 : from.size[0]), level(from, edge.rows?.[0]) + drop];
  let path = `M${x} ${y}`;
  /** @type {(toX: number, toY: number) => void} */
  const curve = (toX, toY) => {
    const pull = direction * Math.max(24, Math.abs(toX - x) / 2);
    path += `C${x + pull} ${y} ${toX - pull} ${toY} ${toX} ${toY}`;
  };
  for (const [middle, bendY] of edge.bends) {
    curve(middle - (direction * from.size[0]) / 2, bendY);
    [x, y] = [middle + (direction * from.size[0]) / 2, bendY];
    path += `H${x}`;
  }
  curve(to.corner[0] + (isBack ? to.size[0] : 0), level(to, edge.rows?.[1]) + drop);
  return svg("path", { class: edge.pii ? "edge personal" : "edge", d: path });
}
