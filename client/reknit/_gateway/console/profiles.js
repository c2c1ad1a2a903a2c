// The Profiles page: what each profile costs, and what the audit of its scheme found.

import { get, named } from "./api.js";
import { h } from "./dom.js";
import { any, count, list, number } from "./format.js";
import * as w from "./widgets.js";

export function profiles(view) {
  const source = view.load(async () => (await get("profiles")).profiles.map(withAudit));

  function withAudit(profile) {
    const path = `${named("profiles", profile.name)}/audit`;
    return { ...profile, audit: view.load(() => get(path, { group: profile.groups[0] })) };
  }

  return () => [
    w.heading("Profiles"),
    w.quiet("A profile names the scheme that a secret is split with. Costs are per byte of secret."),
    w.loaded(source, (found) => found.map((profile) => described(profile, found))),
  ];
}

function described(profile, all) {
  const { name, groups, spec, n, need, hide, per_byte, repair } = profile;
  const times = (cost) => `${cost.toFixed(2)}×`;
  const where = all.some((other) => other.groups.join() !== groups.join()) && ` in ${list(groups)}`;
  return w.card(
    [name, where, " ", h("code", {}, spec)],
    w.facts(
      ["Survives", `${n - need} lost`, `reading takes ${need} of ${n} nodes`],
      ["Hides from", count(hide, "node"), "and the coordinator"],
      ["Storage", times(per_byte.storage), "on all nodes together"],
      ["Read", times(per_byte.read), `from ${count(profile.readers, "node")}`],
      repair
        ? ["Repair", times(per_byte.repair), `${repair.protocol}, ${count(repair.helpers, "helper")}`]
        : ["Repair", "none", "it needs every node"],
    ),
    w.loaded(profile.audit, verdict),
  );
}

function verdict({ leak, message, hide, coalition, coalitions, repairs, sampled }) {
  const tried = `${count(coalitions, "set")} of nodes, over ${count(repairs, "repair")}`;
  if (leak) {
    const who = list(coalition.map((slot) => `slot ${slot}`));
    const what = `${number(leak)} of every ${count(message, "byte")}`;
    return w.notice("bad", h("b", {}, "The audit found a leak. "), `Nodes in ${who} learn ${what}.`);
  }
  if (!hide) return w.notice("warn", "This profile promises no secrecy from any node.");
  return w.notice(
    sampled ? "warn" : "good",
    h("b", {}, sampled ? "No leak in the audit's sample. " : "The audit found no leak. "),
    `It tried ${tried}`,
    sampled ? ". There are too many to try them all." : `: ${any(hide)} nothing.`,
  );
}
