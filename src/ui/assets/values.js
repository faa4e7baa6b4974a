// How an event's values look: buttons that filter by them, and marks that say how far to trust them.

import { filterBy } from "./filters.js";
import { OUTCOMES, brief, button, element } from "./shared.js";

/** @typedef {import("./shared.js").Row} Row */

/** The tone and the explanation of each mark. */
const MARKS = {
  unsigned: ["failure", "No signature covers this record yet, so a change to it would not show."],
  broken: ["denied", "This record was changed or added, or a break in the chain parts it from its signature."],
  unsealed: ["other", "This record is from a plain file, so nothing proves that it is unchanged."],
  gap: ["gap", "auditflow recorded here that events were lost, or may have been."],
  sanitized: ["failure", "Characters in this name were removed or replaced, so it may only look like someone's."],
};

/** @param {keyof typeof MARKS} word */
function mark(word) {
  const [tone, explanation] = MARKS[word];
  const made = element("span", `mark ${tone}`, word);
  made.title = explanation;
  return made;
}

/** @param {Row} row */
export const recordMarks = (row) => [...sealMarks(row), ...gapMarks(row)];

/** @param {Row} row */
export const sealMarks = (row) => (row.unverified ? [mark(row.unverified)] : []);

/** @param {Row} row */
export const gapMarks = (row) => (row.is_gap ? [mark("gap")] : []);

/** @param {Row} row */
export const actorMarks = (row) => (row.is_actor_sanitized ? [mark("sanitized")] : []);

/** @param {string | null} outcome */
export function pill(outcome) {
  if (!outcome) return element("span", "quiet", "–");
  return element("span", `pill ${OUTCOMES.includes(outcome) ? outcome : "other"}`, brief(outcome));
}

/**
 * @param {string} name
 * @param {string | null} value
 * @param {...(Node | string)} children
 */
export function filterButton(name, value, ...children) {
  // An empty filter matches everything, so there is nothing to click.
  if (!value) return element("span", "quiet", ...children);
  return button("value", `Filter by ${name}: ${brief(value)}`, () => filterBy(name, value), ...children);
}

/** @param {string | null} outcome */
export const outcomeButton = (outcome) => filterButton("outcome", outcome, pill(outcome));
