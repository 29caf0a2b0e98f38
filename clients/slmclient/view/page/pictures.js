// Fetching masks and computed light, which costs the daemon time. Each is asked for only once, so
// an experiment that goes between the same few masks soon needs none.

import { get } from "./api.js";

const KEPT = 24;
const RETRY_MS = 700;

export class Pictures {
  #kept = new Map(); // by key, the least recently used first
  #timer = null;
  #next = null; // the key that the timer is for
  #fetching = false;

  /** `onChange` is called when it is worth looking again. */
  constructor(onChange) {
    this.onChange = onChange;
  }

  /** Give a picture that has come, as its `image` and `edgesUm`, or else a `problem`. */
  find(key) {
    const picture = this.#kept.get(key);
    if (this.#kept.delete(key)) this.#kept.set(key, picture);
    return picture;
  }

  /** Fetch the first of these that is missing, if it is still the one wanted after a delay. */
  want(wanted, delayMs) {
    const missing = wanted.find(({ key }) => !this.#kept.has(key));
    const next = missing ? `${missing.key} ${missing.keys.frame}` : null;
    if (this.#fetching || next === this.#next) return;
    clearTimeout(this.#timer);
    this.#next = next;
    if (missing) this.#timer = setTimeout(() => this.#fetch(missing), delayMs);
  }

  async #fetch({ key, name, keys }) {
    this.#fetching = true;
    try {
      const response = await get(name, keys);
      const image = new Image();
      image.src = URL.createObjectURL(await response.blob());
      await image.decode();
      this.#keep(key, { image, edgesUm: JSON.parse(response.headers.get("Extent-Um")) });
    } catch (error) {
      if (error.passing ?? true) await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      else this.#keep(key, { problem: error.message });
    }
    this.#fetching = false;
    this.#next = null;
    this.onChange();
  }

  #keep(key, picture) {
    this.#kept.set(key, picture);
    if (this.#kept.size <= KEPT) return;
    const [[oldest, { image }]] = this.#kept;
    this.#kept.delete(oldest);
    if (image) URL.revokeObjectURL(image.src);
  }
}
