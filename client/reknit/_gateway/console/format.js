// Formats numbers, sizes and times for people to read.

export const number = (value) => value.toLocaleString("en");
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const any = (nodes) => (nodes === 1 ? "any one node learns" : `any ${nodes} nodes learn`);
export const list = (words) => new Intl.ListFormat("en-GB").format(words);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capital(text) + (/[.?]$/.test(text) ? "" : ".");

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)}\u00a0${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 60) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${(seconds / 3600).toFixed(1)} h`;
}

export function relative(timestamp) {
  const seconds = (new Date(timestamp) - Date.now()) / 1000;
  for (const [unit, length] of Object.entries({ day: 86400, hour: 3600, minute: 60 })) {
    if (Math.abs(seconds) >= length) {
      return new Intl.RelativeTimeFormat("en").format(Math.round(seconds / length), unit);
    }
  }
  return seconds > 5 ? "within a minute" : "just now";
}
