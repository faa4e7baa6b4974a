// The table of events, one page at a time.

import { noteFindings } from "./chain.js";
import { showDetail } from "./detail.js";
import { filters } from "./filters.js";
import { roveTable } from "./keyboard.js";
import { showError } from "./notice.js";
import { ask, brief, byId, digits, element } from "./shared.js";
import { plainTime } from "./time.js";
import { actorMarks, filterButton, gapMarks, outcomeButton, sealMarks } from "./values.js";

/**
 * @typedef {import("./shared.js").Found} Found
 * @typedef {import("./shared.js").Row} Row
 */

const PAGE = 50;

/** The events fetched so far, newest first, and which of them the page starts with. */
let view = {
  rows: /** @type {Row[]} */ ([]),
  older: /** @type {string | null} */ (null),
  total: 0,
  first: 0,
  signal: new AbortController().signal,
};

/**
 * A glance has read only the ends of the files, so it has no total and cannot be paged.
 * @param {Found} found
 * @param {boolean} isGlance
 * @param {AbortSignal} signal Aborted by the next search.
 */
export function showRows({ events, older, total }, isGlance, signal) {
  if (isGlance) view = { rows: events.slice(0, PAGE), older: null, total: 0, first: 0, signal };
  else view = { rows: events, older, total, first: 0, signal };
  drawPage();
}

export function drawPage() {
  const { rows, first, total, older } = view;
  const body = byId("rows");
  const page = rows.slice(first, first + PAGE);
  const focused = [...body.children].findIndex((row) => row.contains(document.activeElement));
  body.replaceChildren(...page.map(tableRow));
  roveTable(body);
  body.children[Math.min(focused, page.length - 1)]?.querySelector("button")?.focus({ preventScroll: true });
  const [from, to, of] = [first + 1, first + page.length, total].map(digits);
  byId("position").textContent = total > 0 ? `${from}–${to} of ${of}` : "";
  // Unlike `disabled`, this lets a button keep the keyboard's focus.
  byId("newer").setAttribute("aria-disabled", String(first === 0));
  byId("older").setAttribute("aria-disabled", String(first + PAGE >= rows.length && older === null));
}

/** @param {Row} row */
function tableRow(row) {
  const open = element("button", "link", plainTime(row.time));
  open.title = "Open this event";
  const value = (/** @type {"actor" | "action" | "resource" | "tenant"} */ name) =>
    filterButton(name, row[name], brief(row[name]));
  const cells = [
    [open, ...sealMarks(row)],
    [value("actor"), ...actorMarks(row)],
    [value("action"), ...gapMarks(row)],
    [outcomeButton(row.outcome)],
    [value("resource")],
    [value("tenant")],
  ];
  const tone = row.unverified === "broken" ? "denied" : row.is_gap ? "gap" : "";
  const made = element("tr", tone, ...cells.map((parts) => element("td", "", element("div", "cell", ...parts))));
  made.onclick = () => {
    open.focus();
    showDetail(row);
  };
  return made;
}

/** @param {HTMLElement} button @param {number} step */
async function turn(button, step) {
  const turning = view;
  const { signal } = turning;
  if (signal.aborted || button.getAttribute("aria-disabled") === "true") return;
  const first = turning.first + step;
  button.setAttribute("aria-disabled", "true");
  try {
    while (turning.rows.length < first + PAGE && turning.older !== null) {
      /** @type {Found} */
      const more = await ask("events", { ...filters(), before: turning.older }, { signal });
      noteFindings(more);
      turning.rows.push(...more.events);
      turning.older = more.older;
    }
    turning.first = first;
    drawPage();
  } catch (error) {
    if (!signal.aborted) showError("The next page cannot be shown", error);
  }
}

byId("newer").onclick = () => turn(byId("newer"), -PAGE);
byId("older").onclick = () => turn(byId("older"), PAGE);
