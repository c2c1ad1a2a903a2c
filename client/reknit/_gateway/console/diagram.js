// The diagram of the bytes that nodes sent each other in a job. Each node has a column. The rows
// are helpers, receivers and targets, and the two bands between them are the two rounds.

import { h } from "./dom.js";
import { number, size } from "./format.js";
import { table } from "./widgets.js";

const sum = (flows) => flows.reduce((total, flow) => total + flow.bytes, 0);

export function diagram(job, cluster) {
  const victims = job.report.nodes ?? [];
  const involved = new Set([...victims, ...job.flows.flatMap((flow) => [flow.from, flow.to])]);
  const groups = (cluster?.groups ?? []).filter((g) => g.nodes.some((n) => involved.has(n)));
  const names = [...new Set([...groups.flatMap((group) => group.nodes), ...involved])];
  const isLive = job.state === "running";
  const down = isLive ? (cluster?.nodes ?? []).filter((node) => node.state === "down") : [];
  const [first, second] = [1, 2].map((round) => job.flows.filter((flow) => flow.round === round));
  const heaviest = Math.max(...job.flows.map((flow) => flow.bytes));
  const isMoving = isLive && job.done < job.total;

  function row(role, tone, caption) {
    const chip = (name) => {
      const [text, isDown] = [caption(name), down.some((node) => node.name === name)];
      const look = isDown ? "bad" : text ? tone : "idle";
      const note = isDown ? "down" : text || "–";
      return h("div", {}, h("div", { class: `chip ${look}` }, h("b", {}, name), note));
    };
    return [h("div", { class: "label role" }, role), h("div", { class: "chips" }, names.map(chip))];
  }

  function band(round, flows, bytes, meaning) {
    const x = (name) => (100 * (names.indexOf(name) + 0.5)) / names.length;
    const line = ({ from, to, bytes: sent }) =>
      h(
        "path",
        {
          d: `M${x(from)} 0C${x(from)} 55 ${x(to)} 45 ${x(to)} 100`,
          "stroke-width": (1 + (3 * sent) / heaviest).toFixed(1),
        },
        h("title", {}, `${from} to ${to}: ${size(sent)}`),
      );
    const look = `band ${round} ${isMoving ? "moving" : ""}`;
    const box = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" };
    const title = h("b", {}, `Round ${round}: ${size(bytes)}`);
    return [
      h("div", { class: `label round ${round}` }, title, h("small", {}, meaning)),
      h("svg", { class: look, ...box }, flows.map(line)),
    ];
  }

  const amount = (verb, flows) => flows.length > 0 && `${verb} ${size(sum(flows))}`;
  const sent = (flows) => (name) => amount("sent", flows.filter((flow) => flow.from === name));
  const got = (flows) => (name) => amount("got", flows.filter((flow) => flow.to === name));
  const isMove = job.kind === "move";
  const picture = h(
    "div",
    { class: "diagram" },
    row("Helpers", "one", sent(first)),
    band("one", first, job.round_one_bytes, "Shares are split into pieces that tell nothing."),
    row("Receivers", "one", (name) => got(first)(name) || sent(second)(name)),
    band("two", second, job.round_two_bytes, "Pieces are combined, and sent on."),
    row(isMove ? "New holders" : "Targets", "two", got(second)),
  );
  return [h("div", { class: "scroll" }, picture), job.flows.length > 0 && links(job.flows)];
}

function links(flows) {
  const rows = flows.map((flow) => [flow.round, flow.from, flow.to, number(flow.bytes)]);
  const every = table(["Round", "From", "To", "Bytes#"], rows);
  return h("details", {}, h("summary", {}, "Bytes on each link"), every);
}
