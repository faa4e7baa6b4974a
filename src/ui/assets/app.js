// Runs the search that the URL describes, and hands the answer to each part of the page.

import { checkChain, drawChain, listedGaps, noteFindings } from "./chain.js";
import { drawChart, drawGaps } from "./chart.js";
import { closeDetail, showDetail } from "./detail.js";
import { filters, onFiltersChange } from "./filters.js";
import { fillForm, refillTimes } from "./form.js";
import { hideNotice, showEmpty, showError, unreadableLines } from "./notice.js";
import { askForToken } from "./session.js";
import { NeedsToken, ask, byId, count, visible } from "./shared.js";
import { drawPage, showRows } from "./table.js";
import { isLocalTime, setLocalTime, zoneName } from "./time.js";
import { drawTop } from "./top.js";

/** @typedef {import("./shared.js").Found} Found */

let asking = new AbortController();
/** The answer that the chart shows. @type {Found | null} */
let charted = null;

async function search() {
  asking.abort();
  asking = new AbortController();
  const { signal } = asking;
  const given = filters();
  closeDetail();
  fillForm();
  for (const link of byId("exports").querySelectorAll("a")) {
    link.href = `api/export?${new URLSearchParams({ ...given, format: link.dataset.format ?? "" })}`;
  }
  setBusy(true);
  byId("total").textContent = "Reading the trail…";
  try {
    // A search for one id reads little, so a glance would not be quicker.
    if (!given.id) showGlance(await ask("events", { ...given, glance: "1" }, { signal }), signal);
    /** @type {Found} */
    const found = await ask("events", given, { signal });
    showAnswer(found, signal);
    if (given.id && found.total > 0) showDetail(found.events[0]);
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof NeedsToken) return askForToken(search);
    showError("The events cannot be shown", error);
  }
  setBusy(false);
  await checkChain();
  drawGaps(charted?.histogram, listedGaps());
}

/** @param {boolean} isBusy */
function setBusy(isBusy) {
  byId("main").setAttribute("aria-busy", String(isBusy));
  byId("events").setAttribute("aria-busy", String(isBusy));
}

/**
 * Shows the newest rows early. The previous search's counts stay, dimmed, until the whole answer comes.
 * @param {Found} glance
 * @param {AbortSignal} signal
 */
function showGlance(glance, signal) {
  byId("paths").textContent = visible(glance.paths.join("  ·  "));
  if (glance.total === 0) return;
  hideNotice();
  byId("total").textContent = "Reading the rest of the trail…";
  byId("events").setAttribute("aria-busy", "false");
  showRows(glance, true, signal);
}

/** @param {Found} found @param {AbortSignal} signal */
function showAnswer(found, signal) {
  byId("paths").textContent = visible(found.paths.join("  ·  "));
  noteFindings(found);
  if (found.total === 0) return showEmpty(found);
  hideNotice();
  byId("total").textContent = count(found.total, "event") + unreadableLines(found);
  charted = found;
  drawOverview();
  drawTop(found.top);
  showRows(found, false, signal);
}

function drawOverview() {
  drawChart(charted);
  drawGaps(charted?.histogram, listedGaps());
}

function drawZone() {
  byId("zone-utc").setAttribute("aria-pressed", String(!isLocalTime()));
  byId("zone-local").setAttribute("aria-pressed", String(isLocalTime()));
  for (const label of document.querySelectorAll(".zone")) label.textContent = zoneName();
}

/** @param {boolean} isLocal */
function switchZone(isLocal) {
  setLocalTime(isLocal);
  drawZone();
  refillTimes();
  drawOverview();
  drawPage();
  if (!byId("chain").hidden) drawChain();
}

byId("zone-utc").onclick = () => switchZone(false);
byId("zone-local").onclick = () => switchZone(true);
onFiltersChange(search);
drawZone();
search();
