// Times in words. Each says its zone: the browser's, unless another is given.

const INSTANT = /\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z/g;
/** Making a format is slow, and a backfill has hundreds of slots. @type {Map<string, Intl.DateTimeFormat>} */
const formats = new Map();

/** @type {(timeZone?: string) => Intl.DateTimeFormat} */
function formatIn(timeZone) {
  const date = /** @type {const} */ ({ year: "numeric", month: "short", day: "numeric" });
  const clock = /** @type {const} */ ({ hour: "numeric", minute: "2-digit", second: "2-digit" });
  try {
    return new Intl.DateTimeFormat(undefined, { ...date, ...clock, timeZone, timeZoneName: "short" });
  } catch {
    // The browser may know fewer zones than the operator.
    return formatIn("UTC");
  }
}

/** @type {(time: string | number, zone?: string | null) => string} */
export function inZone(time, zone) {
  const format = formats.get(zone ?? "") ?? formatIn(zone ?? undefined);
  formats.set(zone ?? "", format);
  return format.format(new Date(time));
}

/** For a sentence of the operator's, whose times are in UTC. @type {(text: string, zone?: string | null) => string} */
export const withTimes = (text, zone) =>
  text.replace(INSTANT, (time) => (Number.isNaN(Date.parse(time)) ? time : inZone(time, zone)));

export const browserZone = new Intl.DateTimeFormat().resolvedOptions().timeZone;
