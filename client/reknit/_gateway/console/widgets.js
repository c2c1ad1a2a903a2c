// The widgets that several pages use: badges, forms, tables and dialogs.

import { h, patch } from "./dom.js";
import { relative, sentence } from "./format.js";

const TONES = {
  good: ["healthy", "up", "succeeded", "stored", "held"],
  warn: ["degraded", "repairing", "running", "unverified", "unreachable", "draining"],
  bad: ["unavailable", "down", "failed", "missing", "lying"],
};

export const toneOf = (word) => Object.keys(TONES).find((t) => TONES[t].includes(word)) ?? "plain";
export const badge = (word) => h("span", { class: `badge ${toneOf(word)}` }, word);
export const heading = (...text) => h("h1", { tabindex: -1 }, text);
export const empty = (...text) => h("p", { class: "empty" }, text);
export const quiet = (...text) => h("p", { class: "quiet" }, text);
export const card = (title, ...body) => h("section", { class: "card" }, h("h2", {}, title), body);
export const notice = (tone, ...text) => h("p", { class: `notice ${tone}` }, text);

/** Shows a secret's name literally, even with markup, right-to-left text or trailing spaces. */
export const nameOf = (name) => h("bdi", { class: "name" }, name);

export function when(timestamp) {
  const title = new Date(timestamp).toLocaleString();
  return h("time", { datetime: timestamp, title }, relative(timestamp));
}

export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

export function form(onSubmit, ...body) {
  const onsubmit = (event) => {
    event.preventDefault();
    onSubmit(new FormData(event.target), event.target);
  };
  return h("form", { onsubmit, autocomplete: "off" }, body);
}

/** A labelled input. Spell checking is off, since some browsers send the text to a server. */
export function field(label, tag, attributes, ...children) {
  const plain = { spellcheck: "false", autocapitalize: "off", autocorrect: "off" };
  const control = h(tag, { ...plain, ...attributes }, children);
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/** Draws a table. End a title with "#" for a numeric column, and "?" to hide it when narrow. */
export function table(titles, rows) {
  const classOf = (column) =>
    `${titles[column].includes("#") ? "number" : ""} ${titles[column].endsWith("?") ? "wide" : ""}`;
  const cells = (tag, row) => row.map((cell, column) => h(tag, { class: classOf(column) }, cell));
  const head = h("tr", {}, cells("th", titles.map((title) => title.replace(/[#?]+$/, ""))));
  const body = rows.map((row) => h("tr", {}, cells("td", row)));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

export function facts(...pairs) {
  const one = ([term, value, note]) =>
    h("div", {}, h("dt", {}, term), h("dd", {}, value, note && h("small", {}, note)));
  return h("dl", { class: "facts" }, pairs.filter(Boolean).map(one));
}

export function bar(fraction, tone = "") {
  const width = `${(100 * Math.min(1, fraction || 0)).toFixed(1)}%`;
  const shape = h("rect", { width, height: "100%" });
  return h("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, shape);
}

/** Shows a source's data, "Loading…", or its error. Data from before an error is marked stale. */
export function loaded(source, draw) {
  const { data, error, loadedAt } = source;
  const age = data ? ` What follows is from ${loadedAt.toLocaleTimeString()}.` : "";
  const retry = button("Try again", source.reload);
  return h(
    "div",
    { class: "stack" },
    error && h("p", { class: "notice bad", role: "alert" }, sentence(error.message), age, retry),
    !data && !error && h("p", { class: "empty", role: "status" }, "Loading…"),
    data && h("div", { class: error ? "stack stale" : "stack" }, draw(data)),
  );
}

export function outcome({ busy, error, message }) {
  return h(
    "div",
    { class: "outcome", role: "status" },
    busy && quiet("Working…"),
    error && notice("bad", sentence(error.message)),
    message && notice("good", message),
  );
}

/** Asks a question in a modal dialog, and resolves to whether the user agreed. */
export function confirm(title, text, verb) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-labelledby", "question");
  const cancel = button("Cancel", () => dialog.close());
  // The dialog may open under the pointer, so ignore the second click of a double click.
  const onAgree = (click) => click.detail > 1 || dialog.close("yes");
  const agree = button(verb, onAgree, { class: "danger" });
  const choices = h("div", { class: "row end" }, cancel, agree);
  patch(dialog, [h("h2", { id: "question" }, title), h("p", {}, text), choices]);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
