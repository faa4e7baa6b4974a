// The histogram: one button for each period, stacked by outcome, with the chain's gaps marked beneath.

import { GAP_ACTION, filterBy, filters, go } from "./filters.js";
import { redraw, rove } from "./keyboard.js";
import { leftOut, undatedNote } from "./notice.js";
import { OUTCOMES, button, byId, count, digits, element } from "./shared.js";
import { instant, isLocalTime, plainTime } from "./time.js";
import { filterButton } from "./values.js";

/**
 * @typedef {import("./shared.js").Gap} Gap
 * @typedef {import("./shared.js").Histogram} Histogram
 */

const DAY = 86_400;
const MAX_GAPS_IN_TITLE = 5;
/** The outcome filter has no word for "none of these", so that takes a condition. */
const OTHER_OUTCOMES = "{not: {$outcome: [success, failure, denied]}}";
/** @type {Histogram} */
const EMPTY = { start: 0, width: 1, bars: [], before: 0, after: 0 };

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** Only as exact as the bars are. @param {number} seconds @param {number} width */
function label(seconds, width) {
  // A day's bar starts at midnight in UTC, which is some other hour in local time.
  const isDate = width >= DAY && !isLocalTime();
  return plainTime(instant(seconds)).slice(0, isDate ? 10 : width >= 60 ? 16 : 19);
}

/** @param {import("./shared.js").Found | null} found Null until a search has found events. */
export function drawChart(found) {
  const histogram = found?.histogram ?? EMPTY;
  const { start, width, bars, before, after } = histogram;
  drawBars(histogram);
  drawLegend(bars);

  const shares = bars.length === 0 ? [] : bars.length < 8 ? [0, 1] : [0, 0.5, 1];
  const tick = (/** @type {number} */ share) => label(start + Math.round(share * bars.length) * width, width);
  byId("axis").replaceChildren(...shares.map((share) => element("span", "", tick(share))));

  const end = start + bars.length * width;
  byId("left-out").replaceChildren(
    ...leftOut(before, "dated long before this chart", "Show earlier", { until: instant(start) }),
    ...leftOut(after, "dated long after this chart", "Show later", { since: instant(end) }),
    ...(found ? undatedNote(found) : []),
  );
}

/** @param {Histogram} histogram */
function drawBars({ start, width, bars }) {
  const tallest = Math.max(1, ...bars.map(sum));
  const buttons = bars.map((counts, index) => {
    const from = start + index * width;
    const present = byOutcome(counts);
    const parts = present.map(({ name, events }) => `${digits(events)} ${name}`);
    const narrow = () => go({ ...filters(), since: instant(from), until: instant(from + width) });
    const bar = button("", `${label(from, width)}: ${parts.join(", ") || "no events"}`, narrow);
    bar.setAttribute("aria-label", bar.title);
    for (const { name, events } of present) {
      bar.appendChild(element("span", name)).style.height = `${(100 * events) / tallest}%`;
    }
    return bar;
  });
  redraw(byId("chart"), buttons);
  rove(byId("chart"), "ArrowLeft", "ArrowRight");
}

/** @param {number[]} counts */
const byOutcome = (counts) =>
  OUTCOMES.map((name, column) => ({ name, events: counts[column] })).filter(({ events }) => events > 0);

/** @param {number[][]} bars */
function drawLegend(bars) {
  const totals = OUTCOMES.map((_, column) => sum(bars.map((counts) => counts[column])));
  const entries = byOutcome(totals).map(({ name, events }) => {
    const text = `${digits(events)} ${name}`;
    const entry =
      name === "other"
        ? button("value", "Filter by any other outcome, or none", filterByOtherOutcomes, text)
        : filterButton("outcome", name, text);
    entry.classList.add(name);
    return entry;
  });
  redraw(byId("legend"), entries);
}

function filterByOtherOutcomes() {
  const { where } = filters();
  if (where?.includes(OTHER_OUTCOMES)) return;
  filterBy("where", where ? `{all: [${where}, ${OTHER_OUTCOMES}]}` : OTHER_OUTCOMES);
}

/** @param {string | null} time */
const secondsOf = (time) => Math.floor(Date.parse(time ?? "") / 1000);

/**
 * Marks every gap in the chart's period, whatever the filters are, since a lost event might have matched them.
 * @param {Histogram | undefined} histogram
 * @param {Gap[]} gaps
 */
export function drawGaps(histogram, gaps) {
  const { start, width, bars } = histogram ?? EMPTY;
  const barAt = (/** @type {string | null} */ time) => Math.floor((secondsOf(time) - start) / width);
  /** Gaps under the same bars share a marker. @type {Map<string, {first: number, last: number, gaps: Gap[]}>} */
  const spans = new Map();
  for (const gap of gaps) {
    const first = Math.max(0, barAt(gap.from ?? gap.to));
    const last = Math.min(bars.length - 1, barAt(gap.to));
    // A gap with no time gives NaN, which fails this test too.
    if (!(first <= last)) continue;
    const span = spans.get(`${first}-${last}`) ?? { first, last, gaps: [] };
    span.gaps.push(gap);
    spans.set(`${first}-${last}`, span);
  }
  const inOrder = [...spans.values()].sort((one, other) => one.first - other.first);
  const markers = inOrder.map(({ first, last, gaps }) => {
    const marker = gapMarker(gaps);
    marker.style.left = `${(100 * first) / bars.length}%`;
    marker.style.width = `${(100 * (last - first + 1)) / bars.length}%`;
    return marker;
  });
  redraw(byId("chart-gaps"), markers);
  rove(byId("chart-gaps"), "ArrowLeft", "ArrowRight");
  byId("legend-gap").hidden = markers.length === 0;
}

/** @param {Gap[]} gaps */
function gapMarker(gaps) {
  const described = gaps.slice(0, MAX_GAPS_IN_TITLE).map(({ reason, from, to, events }) => {
    const lost = events === null ? "" : `, ${count(events, "event")}`;
    return `${reason}${lost}, ${plainTime(from)} to ${plainTime(to)}`;
  });
  // A gap's own record is dated at the gap's end.
  const ends = gaps.map(({ to }) => secondsOf(to));
  const show = () =>
    go({ action: GAP_ACTION, since: instant(Math.min(...ends)), until: instant(Math.max(...ends) + 1) });
  const marker = button("gap", `${count(gaps.length, "gap")}: ${described.join("; ")}`, show);
  marker.setAttribute("aria-label", marker.title);
  return marker;
}
