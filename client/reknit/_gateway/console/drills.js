// The Drills page: starts a drill, and lists past drills.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { capital, list } from "./format.js";
import { jobTable } from "./job_list.js";
import * as w from "./widgets.js";

const JOBS_MS = 2000;
const FAULTS = {
  wipe: "The node is ended, and comes back empty. Its old store is set aside until it has healed.",
  kill: "The node is ended, and comes back with its shares.",
  corrupt: "The node's shares of the drill's canaries, which are secrets of its own, are damaged, for a scrub to find.",
};

export function drills(view, _, status) {
  if (!view.may("admin")) {
    return () => [w.heading("Drills"), w.empty("Only an admin's token may run or see drills.")];
  }
  const jobs = view.load(() => get("jobs"), () => JOBS_MS);
  const starting = view.action();

  async function start(data) {
    const [nodes, fault] = [data.getAll("node"), data.get("fault")];
    const question = `${capital(fault)} ${list(nodes)}?`;
    const warning = `This really happens to the running cluster. ${FAULTS[fault]}`;
    if (nodes.length && !(await w.confirm(question, warning, "Start the drill"))) return;
    starting.run(async () => {
      if (!nodes.length) throw new Error("pick at least one node");
      view.go(`#/job/${(await post("drills", { nodes, fault })).id}`);
    });
  }

  const chooser = (cluster) =>
    w.form(
      start,
      choices("Nodes", cluster.nodes.map(nodeChoice)),
      choices("Fault", Object.keys(FAULTS).map(faultChoice)),
      cluster.health !== "healthy" && w.notice("warn", "A drill needs a healthy cluster."),
      h("button", { class: "primary" }, "Run a drill…"),
      w.outcome(starting),
    );

  return () => [
    w.heading("Drills"),
    w.card("Break something, and watch it heal", w.loaded(status, chooser)),
    w.card("Past drills", w.loaded(jobs, past)),
  ];
}

function choices(legend, options) {
  return h("fieldset", {}, h("legend", {}, legend), h("div", { class: "choices" }, options));
}

function nodeChoice({ name, state }) {
  const box = h("input", { type: "checkbox", name: "node", value: name });
  return h("label", { key: name }, box, h("b", {}, name), state !== "up" && w.badge(state));
}

function faultChoice(fault, index) {
  const dot = h("input", { type: "radio", name: "fault", value: fault, checked: index === 0 });
  const text = h("span", {}, h("b", {}, capital(fault)), h("small", {}, FAULTS[fault]));
  return h("label", { class: "long" }, dot, text);
}

function past({ jobs }) {
  const found = jobs.filter((job) => job.kind === "drill");
  return found.length ? jobTable(found) : w.empty("There is no drill among the latest jobs.");
}
