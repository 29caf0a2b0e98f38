// Arithmetic for scales and labels.

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Give the least and the greatest of some values. */
export function extremes(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}

export function median(values) {
  if (!values.length) return undefined;
  const sorted = Float64Array.from(values).sort();
  return (sorted[(values.length - 1) >> 1] + sorted[values.length >> 1]) / 2;
}

/** Round up to 1, 2 or 5 times a power of ten. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return tidy(power * [1, 2, 5, 10].find((factor) => factor * power >= value * (1 - 1e-9)));
}

/** List the multiples of a step from `low` to `high`. */
export function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, k) => tidy((first + k) * step));
}

/** Drop the digits that only binary fractions leave. */
export const tidy = (value) => Number(value.toPrecision(10));

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
