// The form that stores a value: under a new name, or as the next version of one.
// Every put has a condition, so the console never writes over a version that it has not shown.

import { Problem, get, named, request } from "./api.js";
import { h } from "./dom.js";
import * as w from "./widgets.js";

/** Give `folder` for a new secret. Else give `name`, and the `current` version if it has one. */
export function valueForm(view, { folder, name, current, scheme, onStored }) {
  const profiles = view.load(() => get("profiles"));
  const storing = view.action();

  async function store(data) {
    const [target, text, file] = [name ?? data.get("name"), data.get("text"), data.get("file")];
    if (text && file.name) throw new Error("give a value or a file, and not both");
    if (!text && !file.name) throw new Error("give a value, or choose a file");
    const response = await request("PUT", named("secrets", target), {
      query: { profile: data.get("profile") },
      headers: current ? { "If-Match": `"${current}"` } : { "If-None-Match": "*" },
      body: file.name ? file : text.replaceAll("\r\n", "\n"),
    }).catch((problem) => {
      if (problem.status !== 412) throw problem;
      const reason = name ? "someone else has just changed this secret" : "that name is in use";
      throw new Problem(`${reason}, so nothing was stored`);
    });
    const stored = await response.json();
    document.querySelector("[name=text]")?.form.reset();
    onStored(stored.name);
    return `Stored version ${stored.version}.`;
  }

  function fields({ profiles: offered }) {
    const names = [...new Set(offered.map((profile) => profile.name))];
    const usual = offered.find((profile) => profile.spec === scheme)?.name ?? "default";
    const option = (value) => h("option", { value, selected: value === usual }, value);
    return w.field("Profile", "select", { name: "profile" }, names.map(option));
  }

  return () =>
    w.form(
      (data) => storing.run(() => store(data)),
      !name && w.field("Name", "input", { name: "name", value: folder, required: true }),
      w.field("Value", "textarea", { name: "text", rows: 4 }),
      h(
        "div",
        { class: "row top" },
        w.field("Or a file", "input", { type: "file", name: "file" }),
        w.loaded(profiles, fields),
      ),
      h("button", { class: "primary", disabled: !profiles.data }, "Store"),
      w.outcome(storing),
    );
}
