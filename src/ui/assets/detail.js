// One event in full, with the others of its request and its execution tree.

import { noteFindings } from "./chain.js";
import { offerEvidence } from "./evidence.js";
import { ask, brief, byId, count, element, messageOf, visible } from "./shared.js";
import { plainTime, zoneName } from "./time.js";
import { actorMarks, filterButton, outcomeButton, pill, recordMarks } from "./values.js";

/**
 * @typedef {import("./shared.js").Row} Row
 * @typedef {{id: string, depth: number, cycle: boolean, total: number, events: Row[]}} Execution
 */

const DEEPEST_INDENT = 16;
const dialog = /** @type {HTMLDialogElement} */ (byId("detail"));
let asking = new AbortController();

dialog.onclose = () => dialog.open || asking.abort();
dialog.onclick = (/** @type {MouseEvent} */ event) =>
  event.target === dialog && event.clientX < dialog.offsetLeft && dialog.close();

/** @param {Row} row */
export function showDetail(row) {
  asking.abort();
  asking = new AbortController();
  byId("detail-title").textContent = visible(brief(row.action ?? "Event"));
  drawFacts(row);
  offerEvidence(row, asking.signal);
  byId("event").textContent = indented(row.event);
  fill("request", row.request_id, "This event has no request id.", (request) => sameRequest(request, row));
  fill("tree", row.execution, "This event has no execution id.", (execution) => tree(execution, row));
  if (!dialog.open) dialog.showModal();
  byId("detail-close").focus();
  dialog.scrollTop = 0;
}

export function closeDetail() {
  dialog.close();
}

/** @param {Row} row */
function drawFacts(row) {
  const link = (/** @type {string} */ name, /** @type {string | null} */ value) =>
    value ? [filterButton(name, value, value)] : [];
  const explained = (/** @type {HTMLElement} */ mark) => element("div", "", mark, element("span", "quiet", mark.title));
  const facts = {
    [`Time (${zoneName()})`]: [plainTime(row.time)],
    Actor: [...link("actor", row.actor), ...actorMarks(row).map(explained)],
    Action: link("action", row.action),
    Outcome: row.outcome ? [outcomeButton(row.outcome)] : [],
    Resource: link("resource", row.resource),
    Tenant: link("tenant", row.tenant),
    Address: link("address", row.address),
    Request: link("request", row.request_id),
    Record: recordMarks(row).map(explained),
  };
  const stated = Object.entries(facts).filter(([, parts]) => parts.length > 0);
  const pairs = stated.map(([name, parts]) => [element("dt", "", name), element("dd", "", ...parts)]);
  byId("facts").replaceChildren(...pairs.flat());
}

/** Lays JSON out without parsing it, which would round its numbers. @param {string} json */
function indented(json) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(depth)}`;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") return token + ((depth += 1), newLine());
    if (token === "}" || token === "]") return ((depth -= 1), newLine()) + token;
    if (token === ",") return token + newLine();
    return token === ":" ? ": " : visible(token.trim());
  });
}

/**
 * @param {string} section
 * @param {string | null} id
 * @param {string} absent
 * @param {(id: string) => Promise<HTMLElement[]>} load
 */
async function fill(section, id, absent, load) {
  const { signal } = asking;
  byId(section).replaceChildren(element("p", "quiet", id === null ? absent : "Looking…"));
  if (id === null) return;
  const found = await load(id).catch((error) => [element("p", "bad", messageOf(error))]);
  if (!signal.aborted) byId(section).replaceChildren(...found);
}

/** @param {Row} row @param {Row} current */
function line(row, current) {
  const open = element("button", "link", plainTime(row.time));
  open.onclick = () => showDetail(row);
  const made = element(
    "div",
    "brief",
    open,
    ...recordMarks(row),
    element("span", "", brief(row.action)),
    pill(row.outcome),
    element("span", "quiet", brief(row.actor)),
    ...actorMarks(row),
  );
  made.setAttribute("aria-current", String(row.event === current.event));
  return made;
}

/** @param {number} shown @param {number} total @param {string} noun */
const rest = (shown, total, noun) =>
  shown < total ? [element("p", "quiet", `${shown} of ${count(total, noun)} are shown.`)] : [];

/** @param {string} request @param {Row} current */
async function sameRequest(request, current) {
  /** @type {import("./shared.js").Found} */
  const found = await ask("events", { request }, { signal: asking.signal });
  noteFindings(found);
  const { events, total } = found;
  if (total <= 1) return [element("p", "quiet", "No other event has this request id.")];
  return [...events.reverse().map((row) => line(row, current)), ...rest(events.length, total, "event")];
}

/** @param {string} execution @param {Row} current */
async function tree(execution, current) {
  /** @type {{executions: Execution[], total: number}} */
  const { executions, total } = await ask("tree", { execution }, { signal: asking.signal });
  const nodes = executions.map(({ id, depth, cycle, total, events }) => {
    const notes = [
      total === 0 && "has no events here",
      cycle && "in a cycle",
      depth > DEEPEST_INDENT && `depth ${depth}`,
    ];
    const node = element(
      "div",
      "execution",
      element("code", "", brief(id)),
      element("span", "quiet", ` ${notes.filter(Boolean).join(", ")}`),
    );
    node.append(...events.map((row) => line(row, current)), ...rest(events.length, total, "event"));
    node.style.marginLeft = `${18 * Math.min(depth, DEEPEST_INDENT)}px`;
    return node;
  });
  return [...nodes, ...rest(nodes.length, total, "execution")];
}
