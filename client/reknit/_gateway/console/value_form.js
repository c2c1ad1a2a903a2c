// The form that stores a value: under a new name, or as the next version of a secret.
// Every put is conditional on the version that was the latest when the form opened. The form stores
// on top of any other version only after the user has agreed to that version in a dialog.

import { get, named, request } from "./api.js";
import { h } from "./dom.js";
import * as w from "./widgets.js";

const IN_USE = "that name is in use, so nothing was stored: open it to add a version";
const CHANGED = "someone else has just changed this secret: look at it, and store again if you wish";
const PRUNING =
  "If this name keeps only so many versions, as in a KV mount, the oldest beyond that is destroyed.";

/** Builds the form. For a new secret give `folder`; for a new version, `name` and its `history`. */
export function valueForm(view, { folder, name, history, onStored }) {
  const profiles = view.load(() => get("profiles"));
  const storing = view.action();
  let pinned = history?.data[0];

  /** Resolves to whether to store. Asks the user if the secret changed since the form opened. */
  async function agreesToLatest() {
    const latest = history?.data[0];
    if (latest?.version === pinned?.version && latest?.state === pinned?.state) return true;
    const text =
      "This secret has changed since you opened the form. " +
      `Its latest version is now ${latest.version}, which is ${latest.state}.`;
    const question = `Store on top of version ${latest.version}?`;
    if (!(await w.confirm(question, text, "Store anyway"))) return false;
    pinned = latest;
    return true;
  }

  /** Refuses a name that is in use. If-None-Match alone would accept a deleted secret's name. */
  async function requireUnused(target) {
    if (!view.may("read", target) || /(^|\/)(\.\.?)?(\/|$)/.test(target)) return;
    const { secrets } = await get("browse", { prefix: target, limit: 1 }).catch((problem) => {
      if (problem.status !== 403) throw problem;
      return { secrets: [] }; // The token's policies allow no listing here.
    });
    if (secrets[0]?.name === target.normalize()) throw new Error(IN_USE);
  }

  async function store(data, form) {
    const [target, text, file] = [name ?? data.get("name"), data.get("text"), data.get("file")];
    if (text && file.name) throw new Error("give a value or a file, and not both");
    if (!text && !file.name) throw new Error("give a value, or choose a file");
    if (!name) await requireUnused(target);
    if (!(await agreesToLatest())) return null;
    const current = pinned?.state === "stored" && pinned.version;
    const response = await request("PUT", named("secrets", target), {
      query: { profile: data.get("profile") },
      headers: current ? { "If-Match": `"${current}"` } : { "If-None-Match": "*" },
      body: file.name ? file : text.replaceAll("\r\n", "\n"),
    }).catch(async (problem) => {
      if (problem.status !== 412) throw problem;
      await history?.reload();
      throw new Error(name ? CHANGED : IN_USE);
    });
    const stored = await response.json();
    form.reset();
    onStored(stored.name);
    return `Stored version ${stored.version}.`;
  }

  function fields({ profiles: offered }) {
    const names = [...new Set(offered.map((profile) => profile.name))];
    const scheme = history?.data[0].scheme;
    const usual = offered.find((profile) => profile.spec === scheme)?.name ?? "default";
    const option = (value) => h("option", { value, selected: value === usual }, value);
    return w.field("Profile", "select", { name: "profile" }, names.map(option));
  }

  const draw = () =>
    w.form(
      (data, form) => storing.run(() => store(data, form)),
      !name && w.field("Name", "input", { name: "name", value: folder, required: true }),
      w.field("Value", "textarea", { name: "text", rows: 4 }),
      h(
        "div",
        { class: "row top" },
        w.field("Or a file", "input", { type: "file", name: "file" }),
        w.loaded(profiles, fields),
      ),
      name && w.quiet(PRUNING),
      h("button", { class: "primary", disabled: !profiles.data }, "Store"),
      w.outcome(storing),
    );

  return { draw, storing };
}
