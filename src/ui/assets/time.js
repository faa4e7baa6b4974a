// Times as the page shows them, in UTC or in the browser's zone. The URL and the API always have UTC.

const STORAGE_KEY = "auditflow.zone";
/** A date, perhaps with a time of day, and no zone. */
const CIVIL = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?(\.\d+)?)?$/;

let isLocal = storedZone() === "local";

function storedZone() {
  try {
    return localStorage.getItem(STORAGE_KEY);
  } catch {
    // A browser that blocks cookies blocks storage too.
    return null;
  }
}

/** @param {boolean} local */
export function setLocalTime(local) {
  isLocal = local;
  try {
    localStorage.setItem(STORAGE_KEY, local ? "local" : "utc");
  } catch {
    // Without storage, the choice lasts until the page is closed.
  }
}

export const isLocalTime = () => isLocal;

export const zoneName = () => (isLocal ? Intl.DateTimeFormat().resolvedOptions().timeZone : "UTC");

/** @param {number} seconds */
export const instant = (seconds) => new Date(seconds * 1000).toISOString().replace(".000", "");

/**
 * Splits a time that has no zone. The fraction stays text, because a `Date` would round it to milliseconds.
 * @param {string} text
 */
function parseCivil(text) {
  const match = CIVIL.exec(text);
  if (!match) return null;
  const [, day, minute = "00:00", second = ":00", fraction = ""] = match;
  const whole = `${day}T${minute}${second}`;
  // A `Date` would take February 31 for a day in March.
  const exists = new Date(`${whole}Z`).toJSON()?.startsWith(whole);
  return exists ? { whole, fraction } : null;
}

/** A UTC time in the chosen zone. Other text, such as `7d`, stays as it is. @param {string | null} time */
export function plainTime(time) {
  if (time === null) return "no time";
  const civil = parseCivil(time.replace(/Z$/, ""));
  if (!civil) return time;
  const date = new Date(`${civil.whole}Z`);
  if (isLocal) date.setTime(date.getTime() - date.getTimezoneOffset() * 60_000);
  return date.toISOString().slice(0, -".000Z".length).replace("T", " ") + civil.fraction;
}

/** The reverse of `plainTime`, for a time that the user typed. @param {string} text */
export function utcTime(text) {
  const civil = parseCivil(text);
  if (!civil) return text;
  const date = new Date(isLocal ? civil.whole : `${civil.whole}Z`);
  return date.toISOString().replace(".000", civil.fraction);
}

/**
 * Whether the API would read `text` as UTC while the page says local time, as it would `2026/01/02 15:00`.
 * @param {string} text
 */
export function isAmbiguous(text) {
  const hasDateOrClock = /\d[:/]\d/.test(text);
  const hasZone = /(Z|UTC|GMT|[+-]\d\d:?\d\d)$/i.test(text);
  return isLocal && hasDateOrClock && !hasZone && !parseCivil(text);
}
