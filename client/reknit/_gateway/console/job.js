// The page of one job, updated live: its events, its repair diagram, and its total traffic.

import { get, named } from "./api.js";
import { diagram } from "./diagram.js";
import { h } from "./dom.js";
import { capital, duration, list, number, sentence, size } from "./format.js";
import { counted, progress, titleOf } from "./job_list.js";
import * as w from "./widgets.js";

const LIVE_MS = 300;
const RETRY_MS = 3000;

export function job(view, id, status) {
  const source = view.load(
    async () => get(named("jobs", id)),
    (found) => (found ? LIVE_MS * (found.state === "running") : RETRY_MS),
  );
  const whole = (found) => [
    summary(found),
    h(
      "div",
      { class: "columns" },
      h("div", { class: "stack" }, rounds(found, status.data), traffic(found)),
      found.events.length > 0 && w.card("Events", events(found)),
    ),
  ];
  return () => [
    h(
      "div",
      { class: "row" },
      w.heading(source.data ? titleOf(source.data) : "Job"),
      h("span", { role: "status" }, source.data && w.badge(source.data.state)),
    ),
    w.loaded(source, whole),
  ];
}

function summary(found) {
  const { report, state } = found;
  const exact = (reads) => [number(reads), "canaries, all exact"];
  return h(
    "section",
    { class: "card" },
    state === "running" && progress(found),
    found.error && w.notice(state === "failed" ? "bad" : "warn", sentence(found.error)),
    w.facts(
      "heal_seconds" in report
        ? ["Time to heal", duration(report.heal_seconds), "from the fault"]
        : ["Time", duration(found.seconds), ["started ", w.when(found.started_at)]],
      [capital(counted(found)), number(found.done), repairedSize(found)],
      "read_during_outage" in report && ["Read in the outage", ...exact(report.read_during_outage)],
      "read_after_repair" in report && ["Read after repair", ...exact(report.read_after_repair)],
      ...(found.kind === "scrub" ? findings(report) : []),
    ),
  );
}

function findings({ found_damaged, found_wrong, found_on = {}, disputed, skipped = {}, finishes }) {
  const byNode = (counts) =>
    list(Object.entries(counts).map(([node, shares]) => `${number(shares)} on ${node}`));
  const unchecked = Object.values(skipped).reduce((sum, shares) => sum + shares, 0);
  const kinds = () => `${number(found_damaged)} damaged, ${number(found_wrong)} wrong`;
  const bad = found_damaged + found_wrong;
  return [
    found_damaged != null && [
      "Bad shares found",
      number(bad),
      bad > 0 ? [kinds(), byNode(found_on)].filter(Boolean).join(": ") : null,
    ],
    disputed > 0 && ["Versions disputed", number(disputed), "their shares disagree: read them as a writer"],
    unchecked > 0 && ["Shares not checked", number(unchecked), byNode(skipped)],
    finishes && ["Finishes", h("a", { href: `#/job/${finishes}` }, "an earlier scrub")],
  ];
}

const repairedSize = (found) => (found.repaired_bytes ? size(found.repaired_bytes) : null);

function rounds(found, cluster) {
  if (found.flows.length || (found.state === "running" && found.kind === "drill")) {
    return w.card("The two rounds", diagram(found, cluster));
  }
  const isIdle = found.kind === "drill" && found.state === "succeeded";
  return isIdle && w.card("The two rounds", w.empty("No share was lost, so none was rebuilt."));
}

function traffic(found) {
  if (found.state === "running" || !found.repaired_bytes || !found.plain_bytes) return null;
  const rows = [
    ["This repair", found.wire_bytes, ""],
    ["Lower bound with secrecy", found.lower_bound_bytes, "plain"],
    ["Plain repair, no secrecy", found.plain_bytes, "plain"],
  ];
  const most = Math.max(...rows.map(([, bytes]) => bytes));
  const row = ([title, bytes, tone]) => [
    h("span", {}, title),
    w.bar(bytes / most, tone),
    h("span", { class: "number" }, size(bytes)),
    h("b", { class: "number" }, `${(bytes / found.repaired_bytes).toFixed(2)}×`),
  ];
  return w.card(
    "Traffic, per byte repaired",
    h("div", { class: "comparison" }, rows.map(row)),
    w.quiet("A plain repair sends whole shares to one node, which could then read every secret."),
  );
}

function events(found) {
  const tones = { down: "bad", setback: "warn", up: "good", rebuilt: "good" };
  const item = ({ seconds, kind, text }) =>
    h("li", { class: tones[kind] }, h("small", {}, `${seconds.toFixed(1)} s`), h("span", {}, text));
  return h("ol", { class: "events" }, found.events.map(item));
}
