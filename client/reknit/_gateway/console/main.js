// The console's entry point: signs in, and shows the page that the URL's fragment names.
// Start here. Each page is a module of its own, `view.js` loads its data, and `dom.js` draws it.

import { get, session } from "./api.js";
import { h, patch } from "./dom.js";
import { drills } from "./drills.js";
import { sentence } from "./format.js";
import { job } from "./job.js";
import { beginLogin, endLogin, finishLogin, isReturning, keepRenewed } from "./login.js";
import { overview } from "./overview.js";
import { profiles } from "./profiles.js";
import { secret } from "./secret.js";
import { secrets } from "./secrets.js";
import { View } from "./view.js";
import { badge, button, empty, field, form, heading, nameOf, notice, quiet } from "./widgets.js";

// Each route has a tab's title and a page. A page is a function that takes a View, the rest of the
// URL and the cluster's status, and returns a function that draws the page.
const PAGES = {
  "": ["Overview", overview],
  drills: ["Drills", drills],
  job: ["Drills", job],
  secrets: ["Secrets", secrets],
  secret: ["Secrets", secret],
  profiles: ["Profiles", profiles],
};
const TABS = ["", "drills", "secrets", "profiles"];
const STATUS_MS = 1000;

let sessionView = null; // The View that polls the status, from signing in to signing out.
let status = null;
let page = null;
let signInState = { busy: false, problem: null };
let chosen = { path: "oidc", role: "" }; // What the form for a provider last held.

function redraw() {
  patch(document.getElementById("app"), sessionView ? signedIn() : [signInForm()]);
}

function signedIn() {
  const tab = (route) => {
    const current = PAGES[route][0] === page.title && "page";
    return h("a", { href: `#/${route}`, "aria-current": current }, PAGES[route][0]);
  };
  const health = status.error ? "unreachable" : status.data?.health;
  const header = h(
    "header",
    {},
    brand(),
    h("nav", { "aria-label": "Pages" }, TABS.map(tab)),
    h("span", { class: "health", role: "status" }, health && badge(health)),
    whoIsSignedIn(sessionView.rights),
    button("Sign out", leave),
  );
  return [header, h("main", { class: "stack", key: page.hash }, page.draw())];
}

function whoIsSignedIn({ subject, login, policies }) {
  const details = [login && `by ${login}`, policies?.length && `policies: ${policies.join(", ")}`];
  const title = [`Signed in as ${subject}`, ...details].filter(Boolean).join("; ");
  return subject && h("span", { class: "who", title }, nameOf(subject));
}

function brand() {
  return h("span", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "Reknit");
}

function signInForm() {
  if (signInState.busy) return h("main", { class: "sign-in", key: "busy" }, empty("Signing in…"));
  const command = h("code", {}, "reknit console");
  const { problem } = signInState;
  return h(
    "main",
    { class: "sign-in card", key: "sign-in" },
    brand(),
    heading("Sign in"),
    h("div", { role: "alert" }, problem && notice("bad", sentence(problem))),
    form(
      (data) => goToProvider(data.get("path").trim() || "oidc", data.get("role").trim()),
      h(
        "div",
        { class: "row pair" },
        field("Role", "input", { name: "role", placeholder: "default", value: chosen.role }),
        field("Auth method", "input", { name: "path", value: chosen.path }),
      ),
      h("button", { class: "primary" }, "Sign in with your provider"),
    ),
    h("hr"),
    form(
      (data) => signIn(data.get("token").trim()),
      field("Token", "input", { name: "token", type: "password", required: true }),
      h("button", {}, "Sign in"),
    ),
    session.token() && button("Try the last token again", () => signIn(session.token())),
    quiet("Paste a token, or open the link that ", command, " prints. Only this tab keeps it."),
  );
}

async function goToProvider(path, role) {
  chosen = { path, role };
  try {
    await beginLogin(path, role);
  } catch (problem) {
    showSignIn(problem.message);
  }
}

async function returnFromProvider() {
  signInState = { busy: true, problem: null };
  redraw();
  try {
    const token = await finishLogin();
    session.noteOwnLogin(token);
    signIn(token);
  } catch (problem) {
    showSignIn(problem.message);
  }
}

async function signIn(token) {
  if (!/^[!-~]+$/.test(token)) return signOut("that is not a token: it has spaces or odd letters");
  closeViews();
  session.begin(token);
  signInState = { busy: true, problem: null };
  redraw();
  try {
    const rights = await get("tokens/self");
    if (session.token() !== token) return;
    sessionView = new View(rights, redraw);
    status = sessionView.load(() => get("status"), () => STATUS_MS);
    if (rights.renewable) keepRenewed(token, sessionView.signal);
    showPage();
  } catch (problem) {
    showSignIn(problem.message);
  }
}

/** Signs out at the user's wish. The tab forgets the token at once, whatever the gateway does. */
async function leave() {
  const ending = endLogin();
  signOut();
  try {
    await ending;
  } catch ({ message }) {
    const problem = `your token was not revoked, and works until its lease ends: ${message}`;
    if (!session.token()) showSignIn(problem);
  }
}

function signOut(problem = null) {
  closeViews();
  session.end();
  showSignIn(problem);
}

function showSignIn(problem) {
  signInState = { busy: false, problem };
  redraw();
}

function closeViews() {
  sessionView?.close();
  page?.view.close();
  sessionView = page = null;
  document.querySelector("dialog")?.close();
}

function showPage() {
  const [, route = "", rest = ""] = location.hash.match(/^#\/([^/]*)\/?(.*)$/) ?? [];
  const argument = decoded(rest);
  const isKnown = Object.hasOwn(PAGES, route) && argument !== null;
  const [title, open] = isKnown ? PAGES[route] : ["No such page", () => () => heading(title)];
  const isFirst = !page;
  const wasSearching = document.activeElement?.type === "search";
  page?.view.close();
  document.querySelector("dialog")?.close();
  const view = new View(sessionView.rights, redraw);
  page = { title, view, hash: location.hash, draw: open(view, argument, status) };
  document.title = `${title} · Reknit`;
  redraw();
  scrollTo(0, 0);
  const search = wasSearching && document.querySelector("[type=search]");
  if (search) search.setSelectionRange(search.value.length, search.value.length);
  if (!isFirst) (search || document.querySelector("h1"))?.focus({ preventScroll: true });
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return null;
  }
}

/**
 * Acts on the URL: signs in, or shows a page. A sign-in link has its token after the "#", which
 * browsers send to no server. The token is removed from the address bar at once.
 */
function followAddress() {
  if (isReturning()) {
    returnFromProvider();
  } else if (location.hash.startsWith("#token=")) {
    const token = decoded(location.hash.slice("#token=".length)) ?? "";
    history.replaceState(null, "", "#/");
    signIn(token);
  } else if (sessionView) {
    showPage();
  } else if (session.token() && !signInState.busy) {
    signIn(session.token());
  } else {
    redraw();
  }
}

session.onRefused = (problem) => signOut(problem.message);
addEventListener("hashchange", followAddress);
followAddress();
