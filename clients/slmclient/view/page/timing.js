// When to ask for a picture. One that would be out of date when it came only costs the daemon time.

const SETTLE_MS = 250; // for a zoom or a slider to come to rest
const STAYS_UP_MS = 1000; // for which a new mask must, if masks come that fast, to be pictured
const REMEMBERED = 8;

export class Timing {
  /** Whether the panel's mask is likely to be gone before its picture is ready. */
  fleeting = false;
  #seen = []; // the keys of the panel's latest scenes
  #cameMs = -Infinity; // when the last of them did
  #inputMs = -Infinity;

  /** Note a new scene on the panel. One that recurs is worth its picture, however brief it is. */
  noteScene({ key }) {
    this.fleeting = !this.#seen.includes(key) && performance.now() < this.#cameMs + STAYS_UP_MS;
    this.#seen = [...this.#seen, key].slice(-REMEMBERED);
    this.#cameMs = performance.now();
  }

  /** Note that the user has changed what is shown. */
  noteInput() {
    this.#inputMs = performance.now();
  }

  /** Give the wait for a picture of the panel's mask, or else of a frame that is replayed. */
  delayMs(ofPanel) {
    return ofPanel && this.fleeting ? STAYS_UP_MS : this.#inputMs + SETTLE_MS - performance.now();
  }
}
