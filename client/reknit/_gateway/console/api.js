// Calls the REST API. The token is kept in this tab's session storage, and is sent only as a
// header. There is no cookie, so no other site can make a request with the token.

const TOKEN = `reknit-token ${location.pathname}`;
const OWN_LOGIN = `reknit-own-login ${location.pathname}`;
const PATIENCE_MS = 20_000;

export const session = {
  token: () => sessionStorage.getItem(TOKEN),
  begin: (token) => sessionStorage.setItem(TOKEN, token),
  end: () => [TOKEN, OWN_LOGIN].forEach((key) => sessionStorage.removeItem(key)),
  noteOwnLogin: (token) => sessionStorage.setItem(OWN_LOGIN, token),
  isOwnLogin: () => session.token() && session.token() === sessionStorage.getItem(OWN_LOGIN),
  onRefused: () => {},
};

/** A failed request. `status` is the HTTP status, or 0 if the gateway sent none. */
export class Problem extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

/** Returns a successful response, or throws a Problem with the gateway's error message. */
export async function request(method, path, { query = {}, headers = {}, body, signal } = {}) {
  const given = Object.entries(query).filter(([, value]) => value);
  const url = `api/v1/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
  const token = session.token();
  let response;
  try {
    headers = { ...headers, Authorization: `Bearer ${token}` };
    response = await fetch(url, { method, headers, body, signal });
  } catch {
    const doubt = ["GET", "HEAD"].includes(method) ? "" : ", so the change may or may not be made";
    throw new Problem(`the gateway did not answer${doubt}`);
  }
  if (response.ok) return response;
  const detail = (await response.json().catch(() => null))?.detail;
  const problem = new Problem(detail ?? `the gateway answered ${response.status}`, response.status);
  if (response.status === 401 && token === session.token()) session.onRefused(problem);
  throw problem;
}

export async function get(path, query) {
  return (await request("GET", path, { query, signal: AbortSignal.timeout(PATIENCE_MS) })).json();
}

export async function post(path, body) {
  return (await request("POST", path, { body: JSON.stringify(body) })).json();
}

/** Posts to one of Vault's paths, where logins and leases are served. A login has no `token`. */
export async function vaultPost(path, fields, token) {
  const response = await fetch(`v1/${path}`, {
    method: "POST",
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(fields),
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch(() => {
    throw new Problem("the gateway did not answer");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  const detail = answer?.errors?.join("; ") || `the gateway answered ${response.status}`;
  throw new Problem(detail, response.status);
}

/** Returns a secret's API path. Slashes are escaped, or a browser would turn `a/../b` into `b`. */
export function named(route, name) {
  if (name === "." || name === "..") throw new Problem(`a name cannot be "${name}"`);
  return `${route}/${encodeURIComponent(name)}`;
}
