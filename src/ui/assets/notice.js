// What the page says in place of results, and about events that a search left out.

import { filters, go } from "./filters.js";
import { button, byId, count, element, messageOf } from "./shared.js";

/** @typedef {import("./shared.js").Found} Found */

/** @param {...HTMLElement} parts */
function showNotice(...parts) {
  byId("notice-text").replaceChildren(...parts);
  byId("notice").hidden = false;
  for (const id of ["overview", "results", "top"]) byId(id).hidden = true;
}

export function hideNotice() {
  byId("notice").hidden = true;
  for (const id of ["overview", "results"]) byId(id).hidden = false;
}

/** @param {string} title @param {unknown} error */
export function showError(title, error) {
  showNotice(element("h2", "bad", title), element("p", "", messageOf(error)));
}

/** @param {Found} found */
export function showEmpty(found) {
  const [title, advice] =
    Object.keys(filters()).length > 0
      ? ["No event matches", "Every filter but the text matches whole values, with * as a wildcard."]
      : ["There are no events to show", "Search again once some have been written."];
  showNotice(element("h2", "", title + unreadableLines(found)), element("p", "", advice), ...undatedNote(found));
}

/** @param {Found} found */
export const unreadableLines = ({ unreadable }) =>
  unreadable > 0 ? `, and ${count(unreadable, "line")} that cannot be read` : "";

/**
 * A sentence about events that are not shown, with a button that shows them. Empty if there are none.
 * @param {number} events
 * @param {string} why
 * @param {string} offer
 * @param {Record<string, string>} changes What the button changes in the filters.
 */
export function leftOut(events, why, offer, changes) {
  if (events === 0) return [];
  const show = button("link", "", () => go({ ...filters(), ...changes }), offer);
  return [element("p", "", `${count(events, "event")} ${why}. `, show)];
}

/** @param {Found} found */
export const undatedNote = ({ undated }) =>
  leftOut(undated, "with no time, left out by the time filter", "Remove that filter", { since: "", until: "" });
