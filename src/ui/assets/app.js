// The search: filters that live in the URL, the paged table, and the chain's verdict.

import { drawChart } from "./chart.js";
import { showDetail } from "./detail.js";
import { NeedsToken, ask, brief, byId, count, element, messageOf, pill, plainTime, rove, visible } from "./shared.js";

/**
 * @typedef {import("./shared.js").Found} Found
 * @typedef {import("./shared.js").Row} Row
 * @typedef {{authentic: boolean, newest_anchor: string | null, outside_anchors: number | null,
 *   channels: Record<string, {records: number, unsigned: number}>}} Proof
 * @typedef {{path: string, proof?: Proof, error?: string}} Check
 */

const PAGE = 50;
const FILTERS = ["text", "actor", "action", "outcome", "since", "until"];
const form = /** @type {HTMLFormElement} */ (byId("filters"));
const input = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** The events fetched so far, newest first, and which of them the page starts with. */
let view = { rows: /** @type {Row[]} */ ([]), older: /** @type {string | null} */ (null), total: 0, first: 0 };
let asking = new AbortController();
let isChainChecked = false;

function filters() {
  const given = [...new URLSearchParams(location.search)];
  return Object.fromEntries(given.filter(([name, value]) => FILTERS.includes(name) && value));
}

/** @param {Record<string, string>} next */
function go(next) {
  const query = String(new URLSearchParams(Object.entries(next).filter(([, value]) => value)));
  if (query !== location.search.slice(1)) history.pushState(null, "", query ? `?${query}` : location.pathname);
  search();
}

async function search() {
  asking.abort();
  asking = new AbortController();
  const { signal } = asking;
  const given = filters();
  FILTERS.forEach((name) => (input(name).value = given[name] ?? ""));
  // A link may name a producer's own word, which the list lacks.
  if (given.outcome && !input("outcome").value) {
    input("outcome").append(new Option(visible(given.outcome), given.outcome, false, true));
  }
  byId("exports")
    .querySelectorAll("a")
    .forEach((link) => {
      link.href = `api/export?${new URLSearchParams({ ...given, format: link.dataset.format ?? "" })}`;
    });
  byId("main").setAttribute("aria-busy", "true");
  byId("total").textContent = "Reading the trail…";
  try {
    const glance = await ask("events", { ...given, glance: "1" }, { signal });
    if (glance.total > 0) show({ ...glance, events: glance.events.slice(0, PAGE), older: null }, false);
    show(await ask("events", given, { signal }), true);
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof NeedsToken) return askForToken(true);
    notify("The events cannot be shown", messageOf(error), "bad");
  }
  byId("main").setAttribute("aria-busy", "false");
  if (!isChainChecked) checkChain();
}

/** @param {Found} found @param {boolean} isWhole */
function show(found, isWhole) {
  byId("paths").textContent = visible(found.paths.join("  ·  "));
  view = { rows: found.events, older: found.older, total: isWhole ? found.total : 0, first: 0 };
  const unreadable = found.unreadable > 0 ? `, and ${count(found.unreadable, "line")} that cannot be read` : "";
  if (found.total === 0 && Object.keys(filters()).length === 0) {
    return notify(`There are no events here yet${unreadable}`, "Search again once some have been written.", "");
  }
  if (found.total === 0) {
    return notify(
      `No event matches${unreadable}`,
      "Actor and action match whole values, with * as a wildcard. Times are in UTC.",
      "",
    );
  }
  byId("notice").hidden = true;
  byId("overview").hidden = byId("results").hidden = false;
  byId("total").textContent = isWhole ? count(found.total, "event") + unreadable : "Reading the rest of the trail…";
  byId("main").setAttribute("aria-busy", "false");
  drawChart(isWhole ? found.histogram : { start: 0, width: 1, bars: [] }, (since, until) =>
    go({ ...filters(), since, until }),
  );
  drawPage();
}

/** @param {string} title @param {string} advice @param {string} className */
function notify(title, advice, className) {
  byId("notice").replaceChildren(element("h2", className, title), element("p", "", advice));
  byId("notice").hidden = false;
  byId("overview").hidden = byId("results").hidden = true;
}

function drawPage() {
  const { rows, first, total, older } = view;
  const page = rows.slice(first, first + PAGE);
  const focused = [...byId("rows").children].findIndex((row) => row.contains(document.activeElement));
  byId("rows").replaceChildren(...page.map(tableRow));
  rove(byId("rows"), "ArrowUp", "ArrowDown");
  byId("rows").children[focused]?.querySelector("button")?.focus();
  const [from, to, of] = [first + 1, first + page.length, total].map((number) => number.toLocaleString("en"));
  byId("position").textContent = total > 0 ? `${from}–${to} of ${of}` : "";
  // Unlike `disabled`, this lets a button keep the keyboard's focus.
  byId("newer").setAttribute("aria-disabled", String(first === 0));
  byId("older").setAttribute("aria-disabled", String(first + PAGE >= rows.length && older === null));
}

/** @param {Row} row */
function tableRow(row) {
  const open = element("button", "link", plainTime(row.time));
  const cells = [open, brief(row.actor), brief(row.action), pill(row.outcome), brief(row.resource), brief(row.tenant)];
  const made = element("tr", "", ...cells.map((cell) => element("td", "", cell)));
  made.onclick = () => {
    open.focus();
    showDetail(row);
  };
  return made;
}

/** @param {HTMLElement} button @param {number} step */
async function turn(button, step) {
  if (button.getAttribute("aria-disabled") === "true") return;
  const [turning, { signal }, first] = [view, asking, view.first + step];
  button.setAttribute("aria-disabled", "true");
  try {
    while (turning.rows.length < first + PAGE && turning.older !== null) {
      /** @type {Found} */
      const more = await ask("events", { ...filters(), before: turning.older }, { signal });
      turning.rows.push(...more.events);
      turning.older = more.older;
    }
    turning.first = first;
    drawPage();
  } catch (error) {
    if (!signal.aborted) notify("The next page cannot be shown", messageOf(error), "bad");
  }
}

async function checkChain() {
  isChainChecked = true;
  const say = (/** @type {string} */ tone, /** @type {string} */ verdict, /** @type {string[]} */ lines) => {
    byId("chain").hidden = false;
    byId("chain-verdict").className = `pill ${tone}`;
    byId("chain-verdict").textContent = verdict;
    byId("chain-report").replaceChildren(...lines.map((line) => element("p", "", line)));
  };
  say("other", "Checking the chain…", ["Every record is being read."]);
  try {
    /** @type {{archives: Check[], unsealed: number}} */
    const { archives, unsealed } = await ask("verify", {});
    const plain = unsealed ? [`Nothing can be proved about ${count(unsealed, "path")} outside a whole archive.`] : [];
    const lines = [...archives.flatMap(describe), ...plain];
    const channels = archives.flatMap(({ proof }) => Object.values(proof?.channels ?? {}));
    const unsigned = channels.reduce((sum, channel) => sum + channel.unsigned, 0);
    if (archives.some(({ error }) => error)) say("denied", "Chain broken", lines);
    else if (archives.length === 0) say("other", "Not sealed", [...lines, "Only a whole archive can be verified."]);
    else if (!archives[0].proof?.authentic) say("failure", "Chain consistent, no key given", lines);
    else if (unsealed > 0) say("failure", "Only partly sealed", lines);
    else
      say("success", `Chain verified${unsigned > 0 ? `, ${unsigned.toLocaleString("en")} not yet signed` : ""}`, lines);
  } catch (error) {
    isChainChecked = false;
    say("denied", "Chain not checked", [messageOf(error)]);
  }
}

/** @param {Check} check */
function describe({ path, proof, error }) {
  if (!proof) return [error ?? path];
  const records = Object.values(proof.channels).reduce((sum, channel) => sum + channel.records, 0);
  return [
    `${path}: ${count(records, "record")}, unbroken when this page was opened.`,
    proof.newest_anchor ? `Last signed at ${plainTime(proof.newest_anchor)} UTC.` : "It has never been signed.",
    proof.authentic ? "It is signed with the given key." : "Start the viewer with --key to check who signed it.",
    ...(proof.outside_anchors ? [`It agrees with ${count(proof.outside_anchors, "outside anchor")}.`] : []),
  ];
}

/** @param {boolean} isNeeded */
function askForToken(isNeeded) {
  byId("sign-in").hidden = !isNeeded;
  byId("main").hidden = isNeeded;
  if (isNeeded) byId("token").focus();
}

byId("sign-in").onsubmit = async (/** @type {Event} */ event) => {
  event.preventDefault();
  const token = /** @type {HTMLInputElement} */ (byId("token"));
  try {
    await ask("session", {}, { headers: { authorization: `Bearer ${token.value}` } });
    token.value = "";
    askForToken(false);
    search();
  } catch (error) {
    byId("sign-in-error").textContent = error instanceof NeedsToken ? "That is not the token." : messageOf(error);
  }
};

form.onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  go(Object.fromEntries(FILTERS.map((name) => [name, input(name).value.trim()])));
};
form.onreset = () => go({});
byId("newer").onclick = () => turn(byId("newer"), -PAGE);
byId("older").onclick = () => turn(byId("older"), PAGE);
window.onpopstate = search;
document.onkeydown = (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  input("text").focus();
};
search();
