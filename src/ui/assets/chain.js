// The badge that gives the chain's verdict, and the report behind it.

import { GAP_ACTION, go } from "./filters.js";
import { ask, byId, count, digits, element, messageOf } from "./shared.js";
import { plainTime, zoneName } from "./time.js";

/**
 * @typedef {{path: string, state: string, statement: {name: string} | null, newest_anchor: string | null,
 *   outside_anchors: number | null}} Archive
 * @typedef {{authentic: boolean, is_cut_short: boolean, archives: Archive[],
 *   gaps: {count: number, listed: import("./shared.js").Gap[]}}
 *   & Record<"records" | "signed" | "unsigned" | "broken", number>
 *   & Record<"faults" | "unchecked" | "overdue" | "warnings" | "notes" | "ignored", string[]>} Report
 * @typedef {{verdict: string, unsealed: number, report: Report}} Check
 */

/** @type {Check | null} */
let check = null;
/** Why the check gave no answer. @type {string | null} */
let failure = null;
let isChecking = false;
// The archive may be changed after the check, so what searches find counts too. It is kept until the page is opened
// again, because a later search may not read the same files.
const faults = new Set(/** @type {string[]} */ ([]));
const unchecked = new Set(/** @type {string[]} */ ([]));

export const listedGaps = () => check?.report.gaps.listed ?? [];

/** Does nothing once it has had an answer, since a check reads every record. */
export async function checkChain() {
  if (check || isChecking) return;
  isChecking = true;
  failure = null;
  drawChain();
  try {
    check = /** @type {Check} */ (await ask("verify", {}));
    noteFindings(check.report);
  } catch (error) {
    failure = messageOf(error);
  }
  isChecking = false;
  drawChain();
}

/** @param {{faults: string[], unchecked: string[]}} findings */
export function noteFindings(findings) {
  findings.faults.forEach((text) => faults.add(text));
  findings.unchecked.forEach((text) => unchecked.add(text));
  if (faults.size + unchecked.size > 0) drawChain();
}

/** The badge's tone, its words, and what they mean. Only a fault is red, so that an outage accuses nobody. */
function verdict() {
  if (faults.size > 0 || check?.verdict === "failed") {
    return ["denied", "Chain broken", "The trail is not as it was written."];
  }
  if (failure) return ["other", "Chain not checked", failure];
  if (unchecked.size > 0 || check?.verdict === "could_not_check") {
    const meaning = "Part of the trail could not be read. That is no sign of a change. Reload the page to try again.";
    return ["other", "Chain not fully checked", meaning];
  }
  if (!check) return ["other", "Checking the chain…", "Every record is being read."];
  const { report, unsealed } = check;
  if (report.archives.length === 0) return ["other", "Not sealed", "Only a whole archive can be verified."];
  if (check.verdict !== "ok") return ["failure", "Signing overdue", "The newest signature is too old."];
  if (!report.authentic) {
    return ["failure", "Chain consistent, no key given", "Start the viewer with --key to check who signed it."];
  }
  if (unsealed > 0) return ["failure", "Only partly sealed", "The archives are signed with the given key."];
  if (report.signed === 0) return ["failure", "Nothing signed yet", "No signature covers any record."];
  const waiting = report.unsigned > 0 ? `, ${digits(report.unsigned)} not yet signed` : "";
  return ["success", `Chain verified${waiting}`, "When checked, it was unbroken and signed with the given key."];
}

export function drawChain() {
  const [tone, words, meaning] = verdict();
  const report = check?.report;
  const silent = report?.archives.filter(({ state }) => state === "silent") ?? [];
  const gaps = report?.gaps.count ?? 0;
  byId("chain").hidden = false;
  byId("chain-verdict").className = `pill ${tone}`;
  byId("chain-verdict").textContent = words;
  byId("silent").hidden = silent.length === 0;
  byId("gaps").hidden = gaps === 0;
  byId("gaps").textContent = count(gaps, "gap");
  byId("chain-report").replaceChildren(
    ...[meaning, ...(check ? summary(check) : [])].map((line) => element("p", "", line)),
    ...section("Faults", [...faults]),
    ...section("Could not be checked", [...unchecked]),
    ...section("Possible loss", silent.map(describeSilence)),
    ...section("Overdue", report?.overdue),
    ...section("Warnings", report?.warnings),
    ...section("Archives", report?.archives.map(describeArchive)),
    ...section("Notes", report?.notes),
    ...section("Files that are no part of the chain", report?.ignored),
  );
  drawCaveat();
}

/** An empty result must not pass for proof that nothing happened. */
function drawCaveat() {
  const caveat = byId("notice-chain");
  const isBroken = faults.size > 0;
  caveat.hidden = !isBroken && unchecked.size === 0;
  caveat.className = isBroken ? "bad" : "";
  caveat.textContent = isBroken
    ? "The chain is broken, so events may have been removed or changed."
    : "Part of the trail could not be read, so there may be events that are not shown.";
}

/** @param {Check} check */
function summary({ report, unsealed }) {
  const { records, signed, unsigned, broken, gaps } = report;
  const lines = [];
  if (report.archives.length > 0) {
    const parts = [`${digits(signed)} signed`];
    if (unsigned > 0) parts.push(`${digits(unsigned)} not yet signed`);
    if (broken > 0) parts.push(`${digits(broken)} broken`);
    lines.push(`The check read ${count(records, "record")}: ${parts.join(", ")}.`);
  }
  if (unsealed > 0) lines.push(`Nothing can be proved about ${count(unsealed, "file")} outside a whole archive.`);
  if (gaps.listed.length < gaps.count) lines.push(`The chart marks the first ${count(gaps.listed.length, "gap")}.`);
  if (report.is_cut_short) lines.push("There were more findings than are listed here.");
  return lines;
}

/** @param {string} title @param {string[]} [lines] */
function section(title, lines = []) {
  if (lines.length === 0) return [];
  return [element("h3", "", title), element("ul", "", ...lines.map((line) => element("li", "", messageOf(line))))];
}

/** @param {Archive} archive */
const nameOf = ({ path, statement }) => (statement ? `${path} (${statement.name})` : path);

/** @param {Archive} archive */
const lastSigned = ({ newest_anchor }) =>
  newest_anchor ? `last signed at ${plainTime(newest_anchor)} ${zoneName()}` : "never signed";

/** @param {Archive} archive */
const describeSilence = (archive) =>
  `${nameOf(archive)} was ${lastSigned(archive)}, and did not stop cleanly. Later events may be missing.`;

/** @param {Archive} archive */
function describeArchive(archive) {
  const parts = [lastSigned(archive)];
  if (archive.state !== "unknown") parts.unshift(archive.state);
  if (archive.outside_anchors) parts.push(`compared with ${count(archive.outside_anchors, "outside anchor")}`);
  return `${nameOf(archive)}: ${parts.join(", ")}.`;
}

byId("gaps").onclick = () => go({ action: GAP_ACTION });
byId("silent").onclick = () => byId("chain").toggleAttribute("open");
byId("status").onkeydown = (event) => {
  if (event.key === "Escape") byId("chain").removeAttribute("open");
};
