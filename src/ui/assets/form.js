// The search form: it shows the filters that are in the URL, and puts edits there.

import { filters, go, withFilter } from "./filters.js";
import { brief, button, byId, visible } from "./shared.js";
import { isAmbiguous, plainTime, utcTime } from "./time.js";

const TIMES = ["since", "until"];
const FIELDS = ["text", "actor", "action", "outcome", "resource", "tenant", "address", "where", ...TIMES];
/** The filters that have no field, and show as buttons that remove them. */
const CHIPS = { request: "Request", id: "Event" };

const form = /** @type {HTMLFormElement} */ (byId("filters"));
const input = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/**
 * What each field held when it was filled. A field that still holds it keeps the URL's value, since reading it back
 * could change it: an input drops line breaks, and a local time occurs twice when the clocks go back.
 * @type {Record<string, string>}
 */
const filled = {};

/** @param {string} name */
function fillField(name) {
  const value = filters()[name] ?? "";
  input(name).value = TIMES.includes(name) ? plainTime(value) : value;
  // A link may name a producer's own outcome, which the list lacks.
  if (name === "outcome" && input(name).value !== value) {
    input(name).append(new Option(visible(value), value, false, true));
  }
  input(name).setCustomValidity("");
  filled[name] = input(name).value;
}

/** @param {string} name */
const isEdited = (name) => input(name).value !== filled[name];

export function fillForm() {
  FIELDS.forEach(fillField);
  const given = filters();
  const active = Object.entries(CHIPS).filter(([name]) => given[name]);
  const chips = active.map(([name, label]) => {
    const remove = () => go({ ...filters(), [name]: "" });
    return button("", "Remove this filter", remove, `${label}: ${brief(given[name])}`);
  });
  byId("chips").replaceChildren(...chips);
}

/** Shows the searched times in a newly chosen zone, and leaves what the user is still typing. */
export function refillTimes() {
  TIMES.filter((name) => !isEdited(name)).forEach(fillField);
  TIMES.forEach(checkTime);
}

/** @param {string} name */
function checkTime(name) {
  const isRefused = isEdited(name) && isAmbiguous(input(name).value.trim());
  input(name).setCustomValidity(isRefused ? "Write a local time like 2026-01-02 15:00." : "");
}

/** @param {string} name */
function connectPicker(name) {
  const picker = /** @type {HTMLInputElement} */ (byId(`${name}-date`));
  byId(`${name}-pick`).onclick = () => {
    picker.value = /^\d{4}-\d\d-\d\d/.exec(input(name).value)?.[0] ?? "";
    picker.showPicker();
  };
  picker.onchange = () => {
    input(name).value = picker.value;
    checkTime(name);
  };
  input(name).oninput = () => checkTime(name);
}

TIMES.forEach(connectPicker);

form.onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  let next = filters();
  for (const name of FIELDS.filter(isEdited)) {
    const typed = input(name).value.trim();
    next = withFilter(next, name, TIMES.includes(name) ? utcTime(typed) : typed, false);
  }
  go(next);
};
form.onreset = () => go({});

document.onkeydown = (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  input("text").focus();
};
