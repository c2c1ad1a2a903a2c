// Signs a person in at their OIDC provider, and renews the token's lease while the page is open.
// The provider sends the browser back to this page with a code. That code is useless without the
// nonce, which only this tab and the gateway see.

import { Problem, session, vaultPost } from "./api.js";

const BEGUN = `reknit-login ${location.pathname}`;
const RETRY_MS = 10_000;
const PAUSE_MAX_MS = 3_600_000; // A browser fires a timer of over 24 days at once.

/** Leaves for the provider's page. `path` is where the auth method is enabled. */
export async function beginLogin(path, role) {
  if (!/^\w[\w.@-]*$/.test(path)) throw new Problem("an auth method is a word, such as oidc");
  const bytes = crypto.getRandomValues(new Uint8Array(32));
  const nonce = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  const fields = { role, client_nonce: nonce, redirect_uri: location.origin + location.pathname };
  const url = new URL((await vaultPost(`auth/${path}/oidc/auth_url`, fields)).data.auth_url);
  if (url.protocol !== "https:") throw new Problem("the provider's page is not at an https:// URL");
  const begun = { path, nonce, state: url.searchParams.get("state"), hash: location.hash };
  sessionStorage.setItem(BEGUN, JSON.stringify(begun));
  location.assign(url);
}

export const isReturning = () => new URLSearchParams(location.search).has("state");

/** Resolves to a token for the provider's answer, which leaves the address bar at once. */
export async function finishLogin() {
  const answer = Object.fromEntries(new URLSearchParams(location.search));
  const begun = JSON.parse(sessionStorage.getItem(BEGUN));
  const isOurs = begun?.state === answer.state;
  history.replaceState(null, "", location.pathname + ((isOurs && begun.hash) || "#/"));
  if (!isOurs) throw new Problem("this tab did not begin that login: sign in again");
  sessionStorage.removeItem(BEGUN);
  if (answer.error) throw new Problem(`the provider refused the login: ${answer.error}`);
  const fields = { state: answer.state, code: answer.code, client_nonce: begun.nonce };
  return (await vaultPost(`auth/${begun.path}/oidc/callback`, fields)).auth.client_token;
}

/** Renews a token now, and then halfway through each lease, until `signal` aborts. */
export async function keepRenewed(token, signal) {
  let pauseMs = RETRY_MS;
  try {
    const { auth } = await vaultPost("auth/token/renew-self", {}, token);
    pauseMs = Math.min(Math.max(500 * auth.lease_duration, 1000), PAUSE_MAX_MS);
  } catch (problem) {
    // After a refusal the token serves out its lease, and the poll of the status notices its end.
    if (problem.status >= 400 && problem.status < 500) return;
  }
  setTimeout(() => signal.aborted || keepRenewed(token, signal), pauseMs);
}

/** Revokes the token if this tab's own login made it. A pasted token may be in use elsewhere. */
export async function endLogin() {
  if (session.isOwnLogin()) await vaultPost("auth/token/revoke-self", {}, session.token());
}
