// What every part of the page uses. Text from an event reaches the page only as a text node, through `element`.

/**
 * @typedef {{event: string} & Record<"time" | "actor" | "action" | "outcome" | "resource" | "tenant" | "address"
 *   | "request_id" | "execution", string | null>} Row
 * @typedef {{start: number, width: number, bars: number[][]}} Histogram
 * @typedef {{events: Row[], older: string | null, total: number, unreadable: number, histogram: Histogram,
 *   paths: string[]}} Found
 */

export const OUTCOMES = ["success", "failure", "denied", "other"];

export class NeedsToken extends Error {}

/**
 * @param {string} path
 * @param {URLSearchParams | Record<string, string>} parameters
 * @param {RequestInit} [options]
 * @returns {Promise<any>}
 */
export async function ask(path, parameters, options) {
  const response = await fetch(`api/${path}?${new URLSearchParams(parameters)}`, options).catch(() => {
    throw new Error("The viewer does not answer. Is `auditflow ui` still running?");
  });
  const answer = await response.json();
  if (!response.ok) throw new (response.status === 401 ? NeedsToken : Error)(answer.error);
  return answer;
}

/** @param {unknown} error */
export const messageOf = (error) =>
  String(error instanceof Error ? error.message : error).replace(/`([^`]*)`/g, "“$1”");

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Characters that draw nothing, or turn text around, are spelled out so that one name cannot pose as another.
 * @param {string} text
 */
export function visible(text) {
  const escape = (/** @type {string} */ unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  const hidden = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}]/gu;
  return text.replace(hidden, (character) => character.split("").map(escape).join(""));
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children.map((child) => (typeof child === "string" ? visible(child) : child)));
  return made;
}

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** @param {string | null} time */
export const plainTime = (time) => time?.replace("T", " ").replace("Z", "") ?? "no time";

/** Short enough for one line; the whole event is a click away. @param {string | null} text */
export const brief = (text) => (text === null ? "–" : text.length > 200 ? `${text.slice(0, 200)}…` : text);

/** @param {string | null} outcome */
export function pill(outcome) {
  if (outcome === null) return element("span", "quiet", "–");
  return element("span", `pill ${OUTCOMES.includes(outcome) ? outcome : "other"}`, brief(outcome));
}

/**
 * Lets the arrow keys move between the buttons in `group`, which together take one press of Tab.
 * @param {HTMLElement} group
 * @param {string} back
 * @param {string} forth
 */
export function rove(group, back, forth) {
  const buttons = [...group.querySelectorAll("button")];
  const choose = (/** @type {number} */ at) => buttons.forEach((one, index) => (one.tabIndex = index === at ? 0 : -1));
  choose(0);
  group.onkeydown = (event) => {
    const at = buttons.findIndex((button) => button === event.target);
    const next = { [back]: at - 1, [forth]: at + 1, Home: 0, End: buttons.length - 1 }[event.key];
    if (next === undefined || !buttons[next]) return;
    event.preventDefault();
    choose(next);
    buttons[next].focus();
  };
}
