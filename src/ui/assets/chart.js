// The histogram: one button for each period, stacked by outcome.

import { OUTCOMES, byId, element, plainTime, rove } from "./shared.js";

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @param {number} seconds */
const instant = (seconds) => new Date(seconds * 1000).toISOString().replace(".000", "");

/** Only as exact as the bars are. @param {number} seconds @param {number} width */
const label = (seconds, width) => plainTime(instant(seconds)).slice(0, width >= 86400 ? 10 : width >= 60 ? 16 : 19);

/**
 * @param {import("./shared.js").Histogram} histogram
 * @param {(since: string, until: string) => void} narrow
 */
export function drawChart({ start, width, bars }, narrow) {
  const tallest = Math.max(1, ...bars.map(sum));
  const buttons = bars.map((counts, index) => {
    const from = start + index * width;
    const present = OUTCOMES.map((name, column) => ({ name, events: counts[column] })).filter(
      ({ events }) => events > 0,
    );
    const button = element("button", "");
    for (const { name, events } of present) {
      button.appendChild(element("span", name)).style.height = `${(100 * events) / tallest}%`;
    }
    const parts = present.map(({ name, events }) => `${events.toLocaleString("en")} ${name}`);
    button.title = `${label(from, width)}: ${parts.join(", ") || "no events"}`;
    button.setAttribute("aria-label", button.title);
    button.onclick = () => narrow(plainTime(instant(from)), plainTime(instant(from + width)));
    return button;
  });
  byId("chart").replaceChildren(...buttons);
  rove(byId("chart"), "ArrowLeft", "ArrowRight");

  const marks = bars.length === 0 ? [] : bars.length < 8 ? [0, 1] : [0, 0.5, 1];
  const mark = (/** @type {number} */ share) => label(start + Math.round(share * bars.length) * width, width);
  byId("axis").replaceChildren(...marks.map((share) => element("span", "", mark(share))));

  const totals = OUTCOMES.map((name, column) => ({ name, events: sum(bars.map((counts) => counts[column])) }));
  const shown = totals.filter(({ events }) => events > 0);
  byId("legend").replaceChildren(
    ...shown.map(({ name, events }) => element("li", name, `${events.toLocaleString("en")} ${name}`)),
  );
}
