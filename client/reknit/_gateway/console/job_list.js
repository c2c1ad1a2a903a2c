// Short forms of a job, for several pages: a title, a progress bar, or a row of a table.

import { h } from "./dom.js";
import { capital, duration, list, number, size } from "./format.js";
import { badge, table, when } from "./widgets.js";

const COUNTED = {
  scrub: "versions checked",
  refresh: "versions refreshed",
  rebuild: "records read",
  move: "versions moved",
};

export const counted = (job) => COUNTED[job.kind] ?? "shares rebuilt";

export function titleOf({ kind, report }) {
  return report.fault ? `Drill: ${report.fault} ${list(report.nodes)}` : capital(kind);
}

export function progress(job) {
  const parts = [
    job.report.phase && capital(job.report.phase),
    job.total && `${number(job.done)} of ${number(job.total)} ${counted(job)}`,
    job.seconds_left != null && `about ${duration(job.seconds_left)} left`,
  ];
  const amount = job.total ? { value: job.done, max: job.total } : {};
  return h(
    "div",
    {},
    h("progress", { ...amount, "aria-label": titleOf(job) }),
    h("small", {}, parts.filter(Boolean).join(" · ") || "Starting"),
  );
}

export function jobTable(jobs) {
  const row = (job) => [
    h("a", { href: `#/job/${job.id}` }, titleOf(job)),
    badge(job.state),
    when(job.started_at),
    duration(job.seconds),
    size(job.repaired_bytes),
    size(job.wire_bytes),
  ];
  return table(["Job", "State", "Started?", "Took#?", "Repaired#?", "Sent#?"], jobs.map(row));
}
