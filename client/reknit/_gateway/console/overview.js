// The Overview page: the cluster's health, its nodes, and its jobs.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { capital, count, number, sentence, size } from "./format.js";
import { jobTable, progress, titleOf } from "./job_list.js";
import * as w from "./widgets.js";

const JOBS_MS = 1000;
const RECENT_JOBS = 5;

export function overview(view, _, status) {
  const jobs = view.may("admin") && view.load(() => get("jobs"), () => JOBS_MS);
  const starting = view.action();
  const start = (route) => starting.run(async () => view.go(`#/job/${(await post(route, {})).id}`));

  function upkeep(kind, route, { finished_at, due_at }) {
    const isOverdue = due_at && new Date(due_at) < Date.now();
    const next = isOverdue ? "due now" : due_at ? ["next ", w.when(due_at)] : "not scheduled";
    const now = jobs && w.button(`Start a ${kind}`, () => start(route), { class: "link" });
    return [`Last ${kind}`, finished_at ? w.when(finished_at) : "never", [next, now]];
  }

  const figures = (cluster) =>
    w.facts(
      [
        "Secrets at risk",
        number(cluster.versions_at_risk + cluster.versions_unreadable),
        "versions with no share to spare",
      ],
      ["Shares missing", number(cluster.shares_missing), "rebuilt with no help from you"],
      upkeep("scrub", "scrubs", cluster.scrub),
      upkeep("refresh", "refreshes", cluster.refresh),
    );

  return () => [
    w.heading("Overview"),
    w.loaded(status, (cluster) => [
      verdict(cluster),
      h("div", { class: "stack" }, troubles(cluster)),
      h("section", { class: "card" }, figures(cluster), w.outcome(starting)),
      cluster.groups.map((group) => nodes(cluster, group)),
    ]),
    w.card("Jobs", jobs ? w.loaded(jobs, work) : w.empty("Only an admin's token may see jobs.")),
  ];
}

function verdict({ health, summary, writable }) {
  return h(
    "section",
    { class: `verdict ${w.toneOf(health)}` },
    h("h2", {}, capital(health)),
    h("p", {}, sentence(summary), writable ? "" : " Nothing can be stored just now."),
  );
}

function troubles(cluster) {
  const unreadable = cluster.versions_unreadable;
  const more = cluster.versions_unrecoverable - cluster.unrecoverable.length;
  const lost = ({ name, version }) =>
    w.notice("bad", "Too few shares are left of ", w.nameOf(name), `, version ${version}.`);
  return [
    cluster.problem && w.notice("bad", sentence(cluster.problem)),
    unreadable > 0 && w.notice("bad", `${count(unreadable, "version")} cannot be read just now.`),
    cluster.unrecoverable.map(lost),
    more > 0 && w.notice("bad", `The same goes for ${count(more, "more version")}.`),
    cluster.warnings.map((warning) => w.notice("warn", warning)),
  ];
}

function nodes(cluster, group) {
  const title = cluster.groups.length > 1 ? `Nodes of ${group.name} ` : "Nodes ";
  const members = cluster.nodes.filter((node) => group.nodes.includes(node.name));
  return w.card(
    [title, group.state === "draining" && w.badge("draining")],
    h("ul", { class: "nodes" }, members.map(nodeTile)),
  );
}

function nodeTile(node) {
  const used = 1 - node.free_bytes / node.disk_bytes;
  const isHeard = node.state !== "down";
  return h(
    "li",
    { class: w.toneOf(node.state) },
    h("div", { class: "row apart" }, h("b", {}, node.name), w.badge(node.state)),
    h("div", {}, count(node.shares, "share"), isHeard ? "" : " when last heard"),
    node.shares_missing > 0 && h("div", {}, `${number(node.shares_missing)} missing`),
    isHeard && w.bar(used, used > 0.9 ? "bad" : ""),
    isHeard && h("small", {}, `${size(node.free_bytes)} free`),
    node.lying && w.badge("lying"),
    node.problem && h("small", {}, node.problem),
  );
}

function work({ jobs }) {
  const running = jobs.filter((job) => job.state === "running");
  const ended = jobs.filter((job) => job.state !== "running").slice(0, RECENT_JOBS);
  const live = (job) =>
    h("div", { key: job.id }, h("a", { href: `#/job/${job.id}` }, titleOf(job)), progress(job));
  return [
    h("div", { class: "stack" }, running.length ? running.map(live) : w.quiet("None is running.")),
    ended.length > 0 && jobTable(ended),
  ];
}
