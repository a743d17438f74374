// Panning and zooming.

import { byId } from "./dom.js";

const MARGIN = 36;
const LEGIBLE = 0.7;
const DRAG_FROM = 4;

const canvas = byId("canvas");
const view = { x: 0, y: 0, scale: 1 };
/** @type {Point} */
let world = [0, 0];
/** Until the user moves the camera, it keeps the whole picture in view. */
let isFitted = true;

/** @type {(x: number, y: number, scale: number) => void} */
function move(x, y, scale) {
  Object.assign(view, { x, y, scale });
  byId("world").setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
  canvas.classList.toggle("distant", scale < 0.3);
}

/** @param {Point} [size] */
export function fit(size = world) {
  [world, isFitted] = [size, true];
  const { clientWidth: width, clientHeight: height } = canvas;
  const scale = Math.max(0.001, Math.min(1.1, (width - 2 * MARGIN) / size[0], (height - 3 * MARGIN) / size[1]));
  move((width - size[0] * scale) / 2, (height - MARGIN - size[1] * scale) / 2, scale);
}

/** @param {Point} size */
export function resize(size) {
  if (isFitted) fit(size);
  world = size;
}

/** @type {(factor: number, x?: number, y?: number) => void} */
export function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const change = Math.min(3 / view.scale, Math.max(Math.min(1, 0.01 / view.scale), factor));
  isFitted = false;
  move(x - (x - view.x) * change, y - (y - view.y) * change, view.scale * change);
}

/**
 * Moves only if the box is out of sight or too small to read.
 * @param {Box} box
 */
export function reveal({ corner, size }) {
  const { clientWidth: width, clientHeight: height } = canvas;
  if (isFitted) fit();
  const [left, top] = [view.x + corner[0] * view.scale, view.y + corner[1] * view.scale];
  const isInside =
    left >= 0 && top >= 0 && left + size[0] * view.scale <= width && top + size[1] * view.scale <= height;
  if (isInside && view.scale >= LEGIBLE) return;
  const scale = Math.max(view.scale, LEGIBLE + 0.15);
  /** Centres the box, but shows no more emptiness than it must. @type {(axis: 0 | 1, room: number) => number} */
  const offset = (axis, room) => {
    const spare = room - world[axis] * scale;
    const centred = room / 2 - (corner[axis] + Math.min(size[axis], 300) / 2) * scale;
    return spare > 2 * MARGIN ? spare / 2 : Math.min(MARGIN, Math.max(spare - MARGIN, centred));
  };
  isFitted = false;
  move(offset(0, width), offset(1, height), scale);
}

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const { left, top } = canvas.getBoundingClientRect();
  zoom(Math.exp(-event.deltaY * (event.ctrlKey ? 0.01 : 0.002)), event.clientX - left, event.clientY - top);
});

canvas.addEventListener("pointerdown", (down) => {
  const [start, drag] = [{ ...view }, new AbortController()];
  /** @param {PointerEvent} event */
  const follow = (event) => {
    const [dx, dy] = [event.clientX - down.clientX, event.clientY - down.clientY];
    if (!canvas.hasPointerCapture(event.pointerId) && Math.hypot(dx, dy) < DRAG_FROM) return;
    // With the pointer captured, the click that ends a drag reaches no node.
    canvas.setPointerCapture(event.pointerId);
    isFitted = false;
    move(start.x + dx, start.y + dy, view.scale);
  };
  addEventListener("pointermove", follow, { signal: drag.signal });
  for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => drag.abort(), { signal: drag.signal });
});

new ResizeObserver(() => resize(world)).observe(canvas);
