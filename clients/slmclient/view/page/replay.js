// Going through the frames of the last move. It only reads them, and the panel does not change.

import { get } from "./api.js";
import { DepthScale } from "./depths.js";
import { byId, setText } from "./dom.js";
import { clamp } from "./numbers.js";

const START = -1; // the index of the frame that a move starts from
const PLAY_MS = 4000; // for a whole move
const RETRY_MS = 300;
// The daemon keeps a streamed move only until the next, so this many traps are copied at once.
const COPIED_TRAPS = 200_000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Replay {
  #latest = null; // the record of the last run that showed a frame
  #move = null; // the one that is being replayed: its record, its scenes by index, and its scale
  #playing = null;
  #fetching = false;

  /** `onShow` takes a frame to show, or null to go back to the panel's. */
  constructor(onShow) {
    this.onShow = onShow;
    this.slider = byId("replay");
    this.slider.oninput = () => {
      this.#pause();
      this.#show();
    };
    byId("play").onclick = () => (this.#playing ? this.#pause() : this.#play());
    byId("live").onclick = () => this.stop();
  }

  /** Take the record of the last move, or null if this daemon has made none. */
  offer(record) {
    this.#latest = record;
    if (this.#move && this.#move.record.boot_id !== record?.boot_id) this.stop();
    if (this.#move) return;
    this.slider.disabled = byId("play").disabled = !record;
    this.slider.value = this.slider.max = record ? record.frames_shown - 1 : 0;
  }

  stop() {
    this.#move = null;
    this.#pause();
    byId("live").disabled = true;
    this.onShow(null);
    this.offer(this.#latest);
  }

  async #play() {
    const playing = (this.#playing = Symbol("this playing"));
    const last = Number(this.slider.max);
    const stride = Math.ceil((last + 2) / 100);
    setText(byId("play"), "Pause");
    if (this.slider.valueAsNumber === last) this.slider.value = START;
    while (this.#playing === playing) {
      await Promise.all([this.#show(), sleep(clamp(PLAY_MS / (last + 2), 40, 200))]);
      if (this.#playing !== playing) return;
      if (this.slider.valueAsNumber === last) this.#pause();
      else this.slider.valueAsNumber += stride;
    }
  }

  #pause() {
    this.#playing = null;
    setText(byId("play"), this.#move ? "Play" : "Replay last move");
  }

  /** Show the slider's frame. A slider that has moved on meanwhile is caught up with. */
  async #show() {
    if (!this.#move) this.#begin();
    if (this.#fetching) return;
    const move = this.#move;
    const index = this.slider.valueAsNumber;
    this.#fetching = true;
    try {
      move.scale ??= DepthScale.across(...(await this.#ends(move)));
      const scene = await this.#scene(move, index);
      const { sequence, frames_shown: frames } = move.record;
      const place = index === START ? "start" : `frame ${index + 1} of ${frames}`;
      const title = `Replay of sequence ${sequence}, ${place}`;
      if (move === this.#move) this.onShow({ scene, scale: move.scale, sequence, title });
    } catch (error) {
      if (move === this.#move) this.#fail(error);
    }
    this.#fetching = false;
    if (this.#move && (move !== this.#move || index !== this.slider.valueAsNumber)) this.#show();
  }

  #begin() {
    const move = (this.#move = { record: this.#latest, scenes: new Map() });
    byId("live").disabled = false;
    setText(byId("replay-problem"), "");
    if (!this.#playing) this.#pause();
    this.#copy(move).catch(() => {}); // `#show` tells of a frame that is missing when it is wanted
  }

  async #copy(move) {
    let traps = 0;
    for (let index = START; index < move.record.frames_shown && traps < COPIED_TRAPS; index++) {
      traps += (await this.#scene(move, index)).ids.length + 200; // a request costs as much
    }
  }

  #ends(move) {
    return Promise.all([START, move.record.frames_shown - 1].map((k) => this.#scene(move, k)));
  }

  async #scene(move, index) {
    while (!move.scenes.has(index)) {
      if (move !== this.#move) throw new Error("the replay has ended");
      try {
        const response = await get("scene", { sequence: move.record.sequence, frame: index });
        move.scenes.set(index, await response.json());
      } catch (error) {
        if (!error.passing) throw error;
        await sleep(RETRY_MS);
      }
    }
    return move.scenes.get(index);
  }

  #fail(error) {
    this.stop();
    setText(byId("replay-problem"), `No replay: ${error.message}`);
  }
}
