// The Secrets page: browses names by folder or by prefix, and adds a secret.

import { get } from "./api.js";
import { h } from "./dom.js";
import { valueForm } from "./value_form.js";
import * as w from "./widgets.js";

const PAGE = 100;

export const folderHash = (prefix) => `#/secrets/${encodeURIComponent(prefix)}`;
export const secretHash = (name) => `#/secret/${encodeURIComponent(name)}`;
export const folderOf = (name) => name.slice(0, name.lastIndexOf("/") + 1);

export function crumbs(folder) {
  const parts = folder.split("/").slice(0, -1);
  const link = (part, index) => [
    h("span", { "aria-hidden": "true" }, "/"),
    h("a", { href: folderHash(`${parts.slice(0, index + 1).join("/")}/`) }, w.nameOf(part)),
  ];
  const root = h("a", { href: folderHash("") }, "All secrets");
  return h("nav", { class: "crumbs", "aria-label": "Folders" }, root, parts.map(link));
}

export function secrets(view, prefix) {
  const folder = folderOf(prefix);
  const fetchPage = (after) => get("browse", { prefix, after, limit: PAGE });
  const reaches = (right) => view.rights[right].some((p) => p.startsWith(prefix));
  const listing =
    (view.may("read", prefix) || reaches("read")) && view.load(async () => [await fetchPage()]);
  const paging = view.action();
  let adding = null;

  function toggleAdding() {
    const onStored = (name) => {
      if (view.may("read", name)) view.go(secretHash(name));
    };
    adding = adding ? null : valueForm(view, { folder, onStored });
    view.redraw();
    document.querySelector("[name=name]")?.focus();
  }

  function entries(pages) {
    const folders = pages.flatMap((page) => page.folders);
    const names = pages.flatMap((page) => page.secrets);
    const { next } = pages.at(-1);
    const more = () => paging.run(async () => void pages.push(await fetchPage(next)));
    const link = (hash, name) => h("a", { href: hash(name) }, w.nameOf(name.slice(folder.length)));
    const rows = [
      ...folders.map((name) => [link(folderHash, name), h("small", {}, "folder")]),
      ...names.map(({ name, version, hidden }) => [
        link(secretHash, name),
        hidden ? w.badge("deleted") : version,
      ]),
    ];
    if (!rows.length && !next) {
      return prefix
        ? w.empty("No name that you may read starts with ", w.nameOf(prefix), ".")
        : w.empty("There are no secrets that you may read yet.");
    }
    const table = w.table(["Name", "Version#"], rows);
    return [table, next && w.button("Show more", more), w.outcome(paging)];
  }

  /** A policy may allow a read and no listing, so offer to open the searched name itself. */
  function unlisted() {
    const link = h("a", { href: secretHash(prefix) }, "Open ", w.nameOf(prefix));
    const advice = prefix === folder ? "Search for a folder, or for a secret's whole name." : link;
    return w.empty("Your policies do not allow listing these names. ", advice);
  }

  function names() {
    if (!listing) return w.empty("Your token may not read these names.");
    return listing.error?.status === 403 ? unlisted() : w.loaded(listing, entries);
  }

  const search = w.form(
    (data) => view.go(folderHash(data.get("prefix"))),
    h(
      "div",
      { class: "row search" },
      w.field("Names that start with", "input", { type: "search", name: "prefix", value: prefix }),
      h("button", {}, "Search"),
    ),
  );

  return () => [
    h(
      "div",
      { class: "row apart" },
      w.heading("Secrets"),
      view.rights.write.length > 0 &&
        w.button(adding ? "Cancel" : "Add a secret", toggleAdding, {
          class: !adding && "primary",
          disabled: adding?.storing.busy,
        }),
    ),
    adding && w.card("Add a secret", adding.draw()),
    h(
      "section",
      { class: "card" },
      search,
      folder !== "" && crumbs(folder),
      names(),
    ),
  ];
}
