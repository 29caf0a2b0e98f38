// The colours of the traps. A trap's depth is proportional to its intensity.

import { clamp, extremes, median, roundUp, tidy } from "./numbers.js";

const STOPS = ["#9a7bff", "#2fa8ff", "#3ddc97", "#ffd23f", "#ff5d4a"]; // shallow to deep
const STEPS = 8; // from each stop to the next
const LEAST_SPAN = 0.02; // so that an even array looks even

export const GRADIENT = `linear-gradient(to right, ${STOPS.join(", ")})`;

const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const PALETTE = Array.from({ length: STEPS * (STOPS.length - 1) + 1 }, (_, step) => {
  const [from, to] = [Math.floor, Math.ceil].map((round) => channels(STOPS[round(step / STEPS)]));
  const part = (step % STEPS) / STEPS;
  return `rgb(${from.map((value, k) => Math.round(value + part * (to[k] - value)))})`;
});

function litIntensities(scene) {
  const dark = new Set(scene.dark);
  return scene.intensities.filter((_, trap) => !dark.has(trap));
}

/** Depths in units of a reference intensity. The middle colour is 1. */
export class DepthScale {
  constructor(unit, reference, low, high) {
    Object.assign(this, { unit, reference, low, high });
  }

  /** The scale that shows how a scene's traps differ from one another. */
  static within(scene) {
    const lit = litIntensities(scene);
    const reference = median(lit) || 1;
    const [least, most] = extremes(lit).map((intensity) => intensity / reference);
    const span = roundUp(Math.max(1 - least, most - 1, LEAST_SPAN));
    return new DepthScale("depth / median", reference, tidy(Math.max(1 - span, 0)), tidy(1 + span));
  }

  /** One scale for all the frames of a move, in which traps fade and others may deepen. */
  static across(first, last) {
    const reference = median(litIntensities(first)) || 1;
    const most = extremes([...first.intensities, ...last.intensities])[1] / reference;
    return new DepthScale("depth / median at start", reference, 0, Math.ceil(Math.max(most, 2)));
  }

  depth(intensity) {
    return intensity / this.reference;
  }

  colour(intensity) {
    const over = this.depth(intensity) - 1;
    const part = clamp(over / (over < 0 ? 1 - this.low : this.high - 1), -1, 1);
    return PALETTE[Math.round(((part + 1) / 2) * (PALETTE.length - 1))];
  }
}
