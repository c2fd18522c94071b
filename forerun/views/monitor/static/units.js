// SI prefixes for axes, as forerun.units gives them to figures.

const PREFIXES = { "-15": "f", "-12": "p", "-9": "n", "-6": "µ", "-3": "m", 0: "", 3: "k", 6: "M", 9: "G" };
const TAKES_PREFIX = new Set(["s", "m", "A", "V", "N", "Hz", "rad", "Pa", "W", "m/s", "N·m", "Nm"]);

/** The factor to divide values of about this size by, and the unit that they then have. */
export function prefixed(size, unit) {
  let exponent = size > 0 && Number.isFinite(size) ? 3 * Math.floor(Math.log10(size) / 3 + 1e-9) : 0;
  if (unit === "s" || unit === "m") exponent = Math.min(exponent, 0);
  if (TAKES_PREFIX.has(unit) && exponent in PREFIXES) {
    return { factor: 10 ** exponent, unit: PREFIXES[exponent] + unit };
  }
  if (size >= 0.01 && size < 1e5 || exponent === 0) return { factor: 1, unit };
  return { factor: 10 ** exponent, unit: `1e${exponent} ${unit}`.trim() };
}

export function withUnit(value, unit) {
  if (!TAKES_PREFIX.has(unit)) return `${Number(value.toPrecision(3)).toExponential()} ${unit}`.trim();
  const scale = prefixed(Math.abs(value), unit);
  return `${Number((value / scale.factor).toPrecision(3))} ${scale.unit}`;
}
