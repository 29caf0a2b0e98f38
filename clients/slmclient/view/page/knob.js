// One number of the calibration, as the user changes it.

import { element } from "./dom.js";
import { tidy } from "./numbers.js";

const STEPS = 200; // to each side of a slider's middle

/** A slider with a box for its number. It sends one value at a time, and always the newest. */
export class Knob {
  #waiting = null; // the value to send next
  #sending = false;
  #dragging = false;
  #sentInDrag = false;
  #typing = false;
  #reach = 0;

  /** `onRest` is called when the daemon's own value is to be shown again. */
  constructor(id, name, send, onRest) {
    Object.assign(this, { send, onRest });
    this.slider = element("input", { id, type: "range", className: "grow", ariaLabel: name });
    this.box = element("input", { id: `${id}_value`, type: "number", ariaLabel: name });
    this.box.step = "any";
    const label = element("span", {}, name);
    this.row = element("div", { className: "knob" }, label, this.slider, this.box);
    this.slider.oninput = () => {
      if (!this.#dragging) this.#sentInDrag = false;
      this.#dragging = true;
      this.box.value = this.slider.value;
      this.#set(this.slider.valueAsNumber);
    };
    // A drag that ends where it began has no change event.
    this.slider.onchange = this.slider.onpointerup = this.slider.onblur = () => {
      this.#dragging = false;
      this.#rest();
    };
    // Left to the browser, one key would go to a slider's end, or add a whole wave in the box.
    this.slider.onkeydown = (event) => {
      if (event.key === "Home" || event.key === "End") event.preventDefault();
    };
    this.box.onkeydown = (event) => {
      const steps = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (!steps) return;
      event.preventDefault();
      this.box.value = tidy(this.box.valueAsNumber + steps * Number(this.slider.step));
      this.box.onchange();
    };
    this.box.oninput = () => (this.#typing = true);
    this.box.onchange = () => {
      this.#typing = this.#sentInDrag = false;
      if (Number.isFinite(this.box.valueAsNumber)) this.#set(this.box.valueAsNumber);
      else this.#rest();
    };
    this.box.onblur = () => {
      this.#typing = false;
      this.#rest();
    };
  }

  /** Show a value unless the user is changing it. At its end, the slider moves on to reach more. */
  show(value, reach) {
    if (this.#dragging || this.#sending || this.#typing) return;
    if (reach !== this.#reach || !(Number(this.slider.min) < value && value < this.slider.max)) {
      const step = tidy(reach / STEPS);
      const middle = Math.abs(value) < reach / 2 ? 0 : step * Math.round(value / step);
      Object.assign(this.slider, { min: tidy(middle - reach), max: tidy(middle + reach), step });
      this.#reach = reach;
    }
    this.slider.value = value;
    this.box.value = Number(value.toFixed(4));
  }

  async #set(value) {
    this.#waiting = value;
    if (this.#sending) return;
    this.#sending = true;
    while (this.#waiting !== null) {
      const next = this.#waiting;
      this.#waiting = null;
      if (await this.send(next, this.#sentInDrag)) this.#sentInDrag = true;
    }
    this.#sending = false;
    this.#rest();
  }

  #rest() {
    if (!this.#dragging && !this.#sending) this.onRest();
  }
}
