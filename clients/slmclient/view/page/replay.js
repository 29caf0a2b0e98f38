// Going through the frames of the last move. It only reads them, and the panel does not change.

import { get } from "./api.js";
import { DepthScale } from "./depths.js";
import { byId, setText } from "./dom.js";
import { clamp } from "./numbers.js";

const START = -1; // the index of the frame that a move starts from
const PLAY_MS = 4000; // for a whole move
const RETRY_MS = 3000; // unless there is news before

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Replay {
  #latest = null; // the record of the last run that showed a frame
  #move = null; // the one that is being replayed: its record, its scenes by index, and its scale
  #playing = null;
  #fetching = false;
  #wake = () => {};

  /** `onShow` takes a frame to show, or null to go back to the panel's. */
  constructor(onShow) {
    this.onShow = onShow;
    this.slider = byId("replay");
    this.slider.oninput = () => {
      this.#begin();
      this.#pause();
      this.#show();
    };
    byId("play").onclick = () => (this.#playing ? this.#pause() : this.#play());
    byId("live").onclick = () => this.#stop();
  }

  /** Take the record of the last move, or null if this daemon has made none, after any news. */
  offer(record) {
    this.#latest = record;
    this.#wake();
    if (this.#move && this.#move.record.boot_id !== record?.boot_id) this.#stop();
    if (this.#move) return;
    this.slider.disabled = byId("play").disabled = !record;
    this.slider.value = this.slider.max = record ? record.frames_shown - 1 : 0;
  }

  #begin() {
    this.#move ??= { record: this.#latest, scenes: new Map(), scale: null };
    byId("live").disabled = false;
  }

  #stop() {
    this.#move = null;
    this.#pause();
    byId("live").disabled = true;
    setText(byId("replay-problem"), "");
    this.onShow(null);
    this.offer(this.#latest);
  }

  async #play() {
    const playing = (this.#playing = Symbol("this playing"));
    const atEnd = () => this.slider.value === this.slider.max;
    this.#begin();
    setText(byId("play"), "Pause");
    if (atEnd()) this.slider.value = START;
    while (this.#playing === playing) {
      const frames = this.#move.record.frames_shown;
      await Promise.all([this.#show(), sleep(clamp(PLAY_MS / frames, 40, 200))]);
      if (this.#playing !== playing) return;
      if (atEnd()) this.#pause();
      else this.slider.valueAsNumber += Math.ceil(frames / 100);
    }
  }

  #pause() {
    this.#playing = null;
    setText(byId("play"), this.#move ? "Play" : "Replay last move");
  }

  /** Show the slider's frame as soon as it can be had, or wherever the slider is by then. */
  async #show() {
    if (this.#fetching) return;
    this.#fetching = true;
    while (this.#move && !this.#move.scenes.has(this.slider.valueAsNumber)) {
      const move = this.#move;
      await this.#fetch(move).catch((error) => move === this.#move && this.#waitAfter(error));
    }
    this.#fetching = false;
    if (!this.#move) return;
    const { record, scenes, scale } = this.#move;
    const index = this.slider.valueAsNumber;
    const place = index === START ? "start" : `frame ${index + 1} of ${record.frames_shown}`;
    const title = `Replay of sequence ${record.sequence}, ${place}`;
    setText(byId("replay-problem"), "");
    this.onShow({ scene: scenes.get(index), scale, sequence: record.sequence, title });
  }

  /** Copy the latest move or, of one that was too large to copy whole, the slider's frame. */
  async #fetch(move) {
    if (move.scale) {
      const keys = { sequence: move.record.sequence, index: this.slider.valueAsNumber };
      move.scenes.set(keys.index, await (await get("scene", keys)).json());
      return;
    }
    const { sequence, frames_shown: frames } = (move.record = this.#latest);
    this.slider.max = frames - 1;
    const scenes = await (await get("move", { sequence, frames })).json();
    for (const scene of scenes) move.scenes.set(scene.frame, scene);
    move.scale = DepthScale.across(scenes[0], scenes[1]);
  }

  #waitAfter(error) {
    const isGone = ["no_frame", "no_sequence"].includes(error.code);
    const advice = this.#move.scale ? "" : " The next one will be replayed.";
    const gone = `The daemon no longer has that move.${advice}`;
    setText(byId("replay-problem"), isGone ? gone : `The replay is waiting: ${error.message}`);
    return Promise.race([sleep(RETRY_MS), new Promise((resolve) => (this.#wake = resolve))]);
  }
}
