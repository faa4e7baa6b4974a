// The filters. They live in the page's URL, under the names that the API has for them.

/** @typedef {Record<string, string>} Filters */

/** The filters in which `*` and `?` are wildcards, unless `exact` lists them. */
const GLOBS = ["actor", "action", "resource", "tenant", "address"];
const NAMES = ["text", ...GLOBS, "outcome", "where", "since", "until", "request", "id", "exact"];

export const GAP_ACTION = "auditflow.gap";

/** @returns {Filters} */
export function filters() {
  const given = [...new URLSearchParams(location.search)];
  return Object.fromEntries(given.filter(([name, value]) => NAMES.includes(name) && value));
}

/** @param {() => void} listener */
export function onFiltersChange(listener) {
  window.addEventListener("popstate", listener);
  window.addEventListener("filterschange", listener);
}

/** Searches with these filters and no others. @param {Filters} next */
export function go(next) {
  const query = String(new URLSearchParams(Object.entries(next).filter(([, value]) => value)));
  if (query !== location.search.slice(1)) history.pushState(null, "", query ? `?${query}` : location.pathname);
  window.dispatchEvent(new Event("filterschange"));
}

/**
 * @param {Filters} given
 * @param {string} name
 * @param {string} value
 * @param {boolean} isExact
 * @returns {Filters}
 */
export function withFilter(given, name, value, isExact) {
  const { exact = "", ...rest } = given;
  const names = exact.split(",").filter((one) => one && one !== name);
  if (isExact) names.push(name);
  return { ...rest, [name]: value, exact: names.join(",") };
}

/** Adds a value that was clicked to the filters. @param {string} name @param {string} value */
export function filterBy(name, value) {
  // With the id of a linked event left in, the search could find no other event.
  const given = { ...filters(), id: "" };
  go(withFilter(given, name, value, GLOBS.includes(name) && /[*?]/.test(value)));
}
