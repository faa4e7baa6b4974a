// The most frequent actors, actions and tenants among the events that match.

import { redraw, rove } from "./keyboard.js";
import { brief, byId, digits, element } from "./shared.js";
import { filterButton } from "./values.js";

/** @typedef {import("./shared.js").Top} Top */

const NAMES = ["actor", "action", "tenant"];

/** @param {Record<string, Top>} tops */
export function drawTop(tops) {
  const lists = NAMES.filter((name) => tops[name].values.length > 0).map((name) => list(name, tops[name]));
  byId("top").hidden = lists.length === 0;
  redraw(byId("top"), lists);
  lists.forEach((one) => rove(one, "ArrowUp", "ArrowDown"));
}

/** @param {string} name @param {Top} top */
function list(name, { values, is_approximate }) {
  const [[, most]] = values;
  const made = element("section", "", element("h2", "", `Top ${name}s`));
  made.id = `top-${name}`;
  for (const [value, events] of values.filter(([value]) => value)) {
    const number = element("span", "quiet", `${is_approximate ? "at least " : ""}${digits(events)}`);
    const line = filterButton(name, value, element("span", "name", brief(value)), " ", number);
    line.style.setProperty("--share", `${(100 * events) / most}%`);
    made.append(line);
  }
  return made;
}
