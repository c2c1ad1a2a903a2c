// Signs in, and shows the page that the address names.

import { get, session } from "./api.js";
import { h, patch } from "./dom.js";
import { drills } from "./drills.js";
import { sentence } from "./format.js";
import { job } from "./job.js";
import { overview } from "./overview.js";
import { profiles } from "./profiles.js";
import { secret } from "./secret.js";
import { secrets } from "./secrets.js";
import { View } from "./view.js";
import { badge, button, empty, field, form, heading, notice, quiet } from "./widgets.js";

// A page takes a view, the rest of its address and the cluster's status. It returns what draws it.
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

let frame = null; // The view that lasts from signing in to signing out.
let status = null;
let page = null;
let door = { busy: false, problem: null };

function redraw() {
  patch(document.getElementById("app"), frame ? signedIn() : [signInForm()]);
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
    button("Sign out", () => signOut()),
  );
  return [header, h("main", { class: "stack", key: page.hash }, page.draw())];
}

function brand() {
  return h("span", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "Reknit");
}

function signInForm() {
  if (door.busy) return h("main", { class: "door", key: "busy" }, empty("Signing in…"));
  const command = h("code", {}, "reknit console");
  return h(
    "main",
    { class: "door card", key: "door" },
    brand(),
    heading("Sign in"),
    h("div", { role: "alert" }, door.problem && notice("bad", sentence(door.problem))),
    form(
      (data) => signIn(data.get("token").trim()),
      field("Token", "input", { name: "token", type: "password", required: true }),
      h("button", { class: "primary" }, "Sign in"),
    ),
    session.token() && button("Try the last token again", () => signIn(session.token())),
    quiet("Paste a token, or open the link that ", command, " prints. Only this tab keeps it."),
  );
}

async function signIn(token) {
  if (!/^[!-~]+$/.test(token)) return signOut("that is not a token: it has spaces or odd letters");
  leave();
  session.begin(token);
  door = { busy: true, problem: null };
  redraw();
  try {
    const rights = await get("tokens/self");
    if (session.token() !== token) return;
    frame = new View(rights, redraw);
    status = frame.load(() => get("status"), () => STATUS_MS);
    show();
  } catch (problem) {
    door = { busy: false, problem: problem.message };
    redraw();
  }
}

function signOut(problem = null) {
  leave();
  session.end();
  door = { busy: false, problem };
  redraw();
}

function leave() {
  frame?.close();
  page?.view.close();
  frame = page = null;
  document.querySelector("dialog")?.close();
}

function show() {
  const [, route = "", rest = ""] = location.hash.match(/^#\/([^/]*)\/?(.*)$/) ?? [];
  const argument = decoded(rest);
  const isKnown = Object.hasOwn(PAGES, route) && argument !== null;
  const [title, open] = isKnown ? PAGES[route] : ["No such page", () => () => heading(title)];
  const isFirst = !page;
  const wasSearching = document.activeElement?.type === "search";
  page?.view.close();
  document.querySelector("dialog")?.close();
  const view = new View(frame.rights, redraw);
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

/** A link's token comes after the "#", which no server is sent. It leaves the address at once. */
function follow() {
  if (location.hash.startsWith("#token=")) {
    const token = decoded(location.hash.slice("#token=".length)) ?? "";
    history.replaceState(null, "", "#/");
    signIn(token);
  } else if (frame) {
    show();
  } else if (session.token() && !door.busy) {
    signIn(session.token());
  } else {
    redraw();
  }
}

session.onRefused = (problem) => signOut(problem.message);
addEventListener("hashchange", follow);
follow();
