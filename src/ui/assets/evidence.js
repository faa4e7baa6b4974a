// What an auditor can hand on about one event: a link to it, and the proof that it is in the signed trail.

import { ask, byId, element, messageOf } from "./shared.js";

/** @param {string} className @param {...(Node | string)} parts */
const say = (className, ...parts) => byId("evidence-result").replaceChildren(element("span", className, ...parts));

/**
 * @param {import("./shared.js").Row} row
 * @param {AbortSignal} signal Aborted when the panel no longer shows this event.
 */
export function offerEvidence({ id }, signal) {
  // An event from a plain file has no id.
  byId("evidence").hidden = id === null;
  byId("evidence-result").replaceChildren();
  if (id === null) return;
  const link = /** @type {HTMLAnchorElement} */ (byId("event-link"));
  link.href = `?${new URLSearchParams({ id })}`;
  // Browsers offer the clipboard only on loopback and over HTTPS.
  byId("copy-link").hidden = !navigator.clipboard;
  byId("copy-link").onclick = () => copy(link.href);
  byId("save-proof").onclick = () => saveProof(id, signal);
}

/** @param {string} url */
async function copy(url) {
  try {
    await navigator.clipboard.writeText(url);
    say("quiet", "The link is copied.");
  } catch {
    say("bad", "The browser refused to copy it. The link is:", element("code", "", url));
  }
}

/** @param {string} id @param {AbortSignal} signal */
async function saveProof(id, signal) {
  say("quiet", "Making the proof…");
  try {
    /** @type {{proof: string}} */
    const { proof } = await ask("proof", { id }, { signal });
    const name = `${id}.tlog-proof`;
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([proof], { type: "application/octet-stream" }));
    link.download = name;
    link.click();
    URL.revokeObjectURL(link.href);
    const command = element("code", "", `auditflow verify-proof ${name} --key PUB`);
    say("", "Saved. Anyone can check it without the archive, with the public key's file as PUB:", command);
  } catch (error) {
    if (!signal.aborted) say("bad", `No proof: ${messageOf(error)}`);
  }
}
