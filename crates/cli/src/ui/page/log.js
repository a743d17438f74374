// The log of one run or stream. It has a place of its own at the foot of the panel, so it is always in view.

import { ask } from "./api.js";
import { html } from "./dom.js";

const READ_EVERY = 2000;
const RETRY_AFTER = 4000;
const SO_FAR = " so far: ";
/** A stream prints these for the operator. */
const COMMIT_REPORTS = /^dk-commits .*\n/gm;
// eslint-disable-next-line no-control-regex -- terminal colours would show as noise
const COLOURS = /\u001b\[[0-9;]*m/g;

const title = html("h3");
const text = html("pre", { id: "log", tabindex: 0 });
export const element = html("section", { id: "log-pane", hidden: "" }, title, text);
export const progress = html("div", { id: "progress" });

/** @type {{id: string, run: Run | undefined, readAt: number} | null} */
let shown = null;

/** A sync's pods log how far it has got, each line after its time. @type {(log: string) => void} */
function drawProgress(log) {
  const lines = log.split("\n").filter((line) => line.includes(SO_FAR));
  const latest = lines.sort().at(-1)?.split(SO_FAR)[1] ?? "";
  const percent = /^(\d+)%/.exec(latest)?.[1];
  const bar = html("progress", { max: 100, "aria-label": "Progress", ...(percent ? { value: percent } : {}) });
  progress.replaceChildren(...(latest ? [bar, html("div", { class: "quiet" }, latest)] : []));
}

/** @returns {Promise<void>} */
async function readIfDue() {
  const wanted = shown;
  if (!wanted || Date.now() < wanted.readAt) return;
  const { id, run } = wanted;
  wanted.readAt = Infinity;
  let [isRead, body] = [false, "kubectl dk ui did not answer"];
  try {
    const response = await ask("log", { id, run: run?.job ?? "" });
    [body, isRead] = [await response.text(), response.ok];
  } catch (error) {
    console.warn(error);
  }
  if (wanted !== shown) return;
  // The log of an attempt that has ended is read only until that succeeds.
  if (!run?.finishedAt) wanted.readAt = Date.now() + READ_EVERY;
  else if (!isRead) wanted.readAt = Date.now() + RETRY_AFTER;
  const isAtEnd = text.scrollTop + text.clientHeight >= text.scrollHeight - 4;
  const plain = body.replace(COLOURS, "").replace(COMMIT_REPORTS, "") || "Nothing was printed.";
  text.classList.toggle("quiet", !isRead);
  drawProgress(run?.phase === "Running" ? plain : "");
  if (text.textContent !== plain) text.textContent = plain;
  if (isAtEnd) text.scrollTop = text.scrollHeight;
}

/** With no run it is the log of a stream, and with no id there is none. @type {(id: string, run?: Run) => void} */
export function show(id, run) {
  element.hidden = !id;
  if (shown?.id === id && shown.run?.job === run?.job) {
    shown.run = run;
    return;
  }
  shown = id ? { id, run, readAt: 0 } : null;
  title.textContent = run ? `Log of run ${run.number}` : "Log";
  text.textContent = "Reading…";
  drawProgress("");
  readIfDue();
}

setInterval(() => document.hidden || readIfDue(), 500);
