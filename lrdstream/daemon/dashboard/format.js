const short = (value) => String(Number(value.toPrecision(3)));

export function si(value, unit = "") {
  if (value == null) return "–";
  const [size, prefix] = [[1e12, "T"], [1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([s]) => value >= s * 0.9995) ?? [1, ""];
  return short(value / size) + (unit ? " " : "") + prefix + unit;
}

export const bitRate = (bytes) => si(bytes == null ? null : 8 * bytes, "bit/s");
export const count = (value) => (value == null ? "–" : value.toLocaleString("en"));
export const hurst = (value) => (value == null ? "–" : value.toFixed(2));
export const clock = (unix) => new Date(1000 * unix).toLocaleTimeString("en-GB");

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds === 0) return "0";
  const units = [[172800, 86400, "d"], [7200, 3600, "h"], [600, 60, "min"], [1, 1, "s"], [1e-3, 1e-3, "ms"]];
  const [, size, unit] = units.find(([from]) => seconds >= from * 0.9995) ?? [0, 1e-6, "µs"];
  return `${short(seconds / size)} ${unit}`;
}

export function elapsed(seconds) {
  const days = Math.floor(seconds / 86400);
  return (days ? `${days} d ` : "") + new Date(1000 * seconds).toISOString().slice(11, 19);
}

// Whatever comes from the daemon goes into the page as text, never as markup.
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}
