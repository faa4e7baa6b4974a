// What every part of the page uses. Text from an event reaches the page only as a text node, through `element`.

/**
 * @typedef {{event: string, unverified: "unsigned" | "broken" | "unsealed" | null, is_gap: boolean,
 *   is_actor_sanitized: boolean} & Record<"id" | "time" | "actor" | "action" | "outcome" | "resource" | "tenant"
 *   | "address" | "request_id" | "execution", string | null>} Row
 * @typedef {{start: number, width: number, bars: number[][], before: number, after: number}} Histogram
 * @typedef {{values: [string, number][], is_approximate: boolean}} Top
 * @typedef {{events: Row[], older: string | null, total: number, unreadable: number, undated: number,
 *   faults: string[], unchecked: string[], histogram: Histogram, top: Record<string, Top>, paths: string[]}} Found
 * @typedef {{reason: string, from: string | null, to: string | null, events: number | null}} Gap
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

/**
 * @param {string} className
 * @param {string} title
 * @param {() => void} act
 * @param {...(Node | string)} children
 */
export function button(className, title, act, ...children) {
  const made = element("button", className, ...children);
  made.setAttribute("type", "button");
  made.title = visible(title);
  made.onclick = (event) => {
    // A table row has a click of its own.
    event.stopPropagation();
    act();
  };
  return made;
}

/** @param {number} number */
export const digits = (number) => number.toLocaleString("en");

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${digits(number)} ${noun}${number === 1 ? "" : "s"}`;

/** Short enough for one line; the whole event is a click away. @param {string | null} text */
export const brief = (text) => (text === null ? "–" : text.length > 200 ? `${text.slice(0, 200)}…` : text);
