// Asks for the viewer's token, and trades it for a cookie.

import { NeedsToken, ask, byId, messageOf } from "./shared.js";

/** @param {() => void} resume Called once the token is accepted. */
export function askForToken(resume) {
  const token = /** @type {HTMLInputElement} */ (byId("token"));
  byId("sign-in").hidden = false;
  byId("main").hidden = true;
  token.focus();
  byId("sign-in").onsubmit = async (/** @type {Event} */ event) => {
    event.preventDefault();
    try {
      await ask("session", {}, { headers: { authorization: `Bearer ${token.value}` } });
      token.value = "";
      byId("sign-in").hidden = true;
      byId("main").hidden = false;
      resume();
    } catch (error) {
      byId("sign-in-error").textContent = error instanceof NeedsToken ? "That is not the token." : messageOf(error);
    }
  };
}
