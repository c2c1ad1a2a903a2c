// The page of one secret: its versions, and the value and the shares of the chosen version.

import { get, named, request } from "./api.js";
import { h } from "./dom.js";
import { any, sentence } from "./format.js";
import { crumbs, folderOf } from "./secrets.js";
import { value } from "./value.js";
import { valueForm } from "./value_form.js";
import * as w from "./widgets.js";

const VERSIONS_SHOWN = 20;

export function secret(view, name) {
  const history = view.load(() => newestFirst(name));
  const changing = view.action();
  const mayWrite = view.may("write", name);
  let picked = null; // The version that the user chose. While null, the newest is shown.
  let open = null;
  let editing = null;
  let showsAll = false;
  const latest = value(view, name, null);

  function pick(version) {
    picked = version;
    view.redraw();
  }

  function change(method, route, version, done) {
    changing.run(async () => {
      await request(method, named(route, name), { query: { version } });
      await history.reload();
      return `Version ${version} is ${done}.`;
    });
  }

  async function remove(version) {
    const text = "It will read as missing. Its shares are kept, so you can undelete it.";
    if (await w.confirm(`Delete version ${version}?`, text, "Delete")) {
      change("DELETE", "secrets", version, "deleted");
    }
  }

  function toggleEditing() {
    const onStored = () => {
      editing = picked = null;
      history.reload();
    };
    editing = editing ? null : valueForm(view, { name, history, onStored });
    view.redraw();
    document.querySelector("[name=text]")?.focus();
  }

  function chosen({ version, state }) {
    if (state !== "stored") {
      open = null;
      return [w.card(`Version ${version}`, w.empty(`This version is ${state}.`)), null];
    }
    if (open?.version !== version) {
      const placement = view.load(() => get(named("placement", name), { version }));
      open = { version, placement, value: value(view, name, version) };
    }
    return [
      w.card(`Version ${version}`, open.value()),
      w.card("Where its shares are", w.loaded(open.placement, shares)),
    ];
  }

  function row({ version, state, created_at, scheme }, isChosen) {
    const act = (verb, onclick) => w.button(verb, onclick, { "aria-label": `${verb} ${version}` });
    const undelete = () => change("POST", "undelete", version, "back");
    const attributes = { class: "link", "aria-pressed": String(isChosen) };
    return [
      w.button(`Version ${version}`, () => pick(version), attributes),
      w.badge(state),
      w.when(created_at),
      h("code", {}, scheme),
      mayWrite &&
        state !== "destroyed" &&
        (state === "stored" ? act("Delete", () => remove(version)) : act("Undelete", undelete)),
    ];
  }

  function whole(versions) {
    if (!versions.length) return w.empty("This name has metadata, and no version.");
    const shown = versions.find((entry) => entry.version === picked) ?? versions[0];
    const listed = showsAll ? versions : versions.slice(0, VERSIONS_SHOWN);
    const showAll = () => {
      showsAll = true;
      view.redraw();
    };
    const rows = listed.map((entry) => row(entry, entry === shown));
    return [
      editing && w.card("New version", editing.draw()),
      h("div", { class: "columns" }, chosen(shown)),
      w.card(
        "Versions",
        w.outcome(changing),
        w.table(["Version", "State", "Stored?", "Scheme?", "Change#"], rows),
        listed.length < versions.length && w.button(`Show all ${versions.length}`, showAll),
      ),
    ];
  }

  /** A policy may allow reading a value, and not its metadata. */
  function withoutHistory() {
    const note = w.quiet("Your policies do not allow seeing this secret's versions.");
    return w.card("Latest version", latest(), note);
  }

  return () => [
    crumbs(folderOf(name)),
    h(
      "div",
      { class: "row apart" },
      w.heading(w.nameOf(name)),
      mayWrite &&
        history.data?.length > 0 &&
        w.button(editing ? "Cancel" : "New version", toggleEditing, {
          disabled: editing?.storing.busy,
        }),
    ),
    history.error?.status === 403 && view.may("read", name)
      ? withoutHistory()
      : w.loaded(history, whole),
  ];
}

async function newestFirst(name) {
  const versions = [];
  let after = 0;
  do {
    const page = await get(named("history", name), { after });
    versions.push(...page.versions);
    after = page.next;
  } while (after);
  for (const entry of versions) {
    const hasExpired = entry.expires_at && new Date(entry.expires_at) <= Date.now();
    if (entry.state === "stored" && hasExpired) entry.state = "expired";
  }
  return versions.reverse();
}

function shares({ need, hide, shares: held }) {
  const item = ({ node, state }) => h("li", { class: "row apart" }, node, w.badge(state));
  const secrecy = hide ? sentence(`${any(hide)} nothing`) : "";
  return [
    h("ul", { class: "lines" }, held.map(item)),
    w.quiet(`Reading takes ${need} of ${held.length}. ${secrecy}`),
  ];
}
