// Shows one version's value. The value is fetched only on a click, and kept only while shown.

import { named, request } from "./api.js";
import { h } from "./dom.js";
import { size } from "./format.js";
import * as w from "./widgets.js";

const TEXT_BYTES_MAX = 1 << 20;
const SHOWN_MS = 60_000;

export function value(view, name, version) {
  const options = { query: { version }, signal: view.signal };
  const fetchValue = () => request("GET", named("secrets", name), options);
  const reading = view.action();
  let shown = null;
  let timer;

  async function text() {
    const response = await fetchValue();
    const bytes = Number(response.headers.get("Content-Length"));
    if (bytes > TEXT_BYTES_MAX) {
      response.body.cancel();
      throw new Error(`this value is ${size(bytes)}, too large to show or copy: download it`);
    }
    const data = await response.arrayBuffer();
    try {
      return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(data);
    } catch {
      throw new Error(`this value is ${size(bytes)} of data that is not text: download it`);
    }
  }

  async function reveal() {
    shown = await text();
    timer = setTimeout(hide, SHOWN_MS);
  }

  function hide() {
    clearTimeout(timer);
    shown = null;
    view.redraw();
  }

  async function copy() {
    const copied = shown ?? (await text());
    try {
      await navigator.clipboard.writeText(copied);
    } catch {
      throw new Error("the browser would not copy it: reveal the value, and copy it yourself");
    }
    return "Copied.";
  }

  async function download() {
    const response = await fetchValue();
    const blob = await response.blob().catch(() => {
      throw new Error("the download broke off, and nothing was saved");
    });
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([blob], { type: "application/octet-stream" }));
    link.download = name.split("/").at(-1);
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), SHOWN_MS);
  }

  return () => [
    shown === null
      ? h("pre", { class: "value quiet", "aria-label": "The value is hidden" }, "••••••••••••")
      : h("pre", { class: "value", tabindex: 0, translate: "no" }, shown),
    shown === "" && w.quiet("The value is empty."),
    h(
      "div",
      { class: "row" },
      shown === null
        ? w.button("Reveal", () => reading.run(reveal), { class: "primary" })
        : w.button("Hide", hide, { class: "primary" }),
      w.button("Copy", () => reading.run(copy)),
      w.button("Download", () => reading.run(download)),
    ),
    w.outcome(reading),
  ];
}
