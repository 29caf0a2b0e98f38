// The sliders and buttons of `slmctl view --control`.

import { get, post } from "./api.js";
import { byId, element, setText } from "./dom.js";
import { roundUp, tidy } from "./numbers.js";

const OFFSET_SPOT_WIDTHS = 8; // to each side of a slider's middle
const ZERNIKE_WAVES = 0.5;
const STEPS = 200; // to each side

// The terms that always have a slider. Any other gets one if the calibration has it.
const TERMS = [
  [2, 0, "defocus"],
  [2, 2, "astigmatism"],
  [2, -2, "astigmatism"],
  [3, 1, "coma x"],
  [3, -1, "coma y"],
  [3, 3, "trefoil"],
  [3, -3, "trefoil"],
  [4, 0, "spherical"],
];

export class Controls {
  #knobs = new Map();
  #values = null; // of the sliders, as the daemon last gave them
  #patterns = "";

  constructor() {
    byId("reset").onclick = () => this.#send("reset", {}, () => "The loading pattern is up.");
    byId("abort").onclick = () => this.#send("abort", {}, abortedText);
    byId("undo").onclick = () => this.#send("undo", {}, () => "Undone.");
    byId("save").onclick = () => this.#save();
    byId("pattern-name").onkeydown = (event) => event.key === "Enter" && this.#save();
    // Listing patterns reads their files in the solver's turn, so it is not done all the time.
    byId("controls").onpointerenter = window.onfocus = () => this.refresh();
  }

  /** Take the calibration's values. The offset's sliders are scaled to the spots' width. */
  setValues(values, spotWidthUm = this.spotWidthUm) {
    this.#values = values;
    this.spotWidthUm = spotWidthUm;
    values.offset_um.forEach((value, axis) => {
      const reachUm = roundUp(OFFSET_SPOT_WIDTHS * spotWidthUm[axis]);
      this.#knob("offset", { axis }, "xyz"[axis]).show(value, reachUm);
    });
    for (const [n, m, name] of TERMS) this.#knob("zernike", { n, m }, `${n}, ${m} ${name}`);
    for (const [n, m] of values.zernike_waves) this.#knob("zernike", { n, m }, `${n}, ${m}`);
    for (const knob of this.#knobs.values()) {
      const term = values.zernike_waves.find(([n, m]) => n === knob.keys.n && m === knob.keys.m);
      if (knob.layer === "zernike") knob.show(term?.[2] ?? 0, ZERNIKE_WAVES);
    }
  }

  /** Ask which patterns there are, and whether there is anything to undo. */
  async refresh() {
    if (byId("controls").hidden) return;
    const choices = await get("controls").then((reply) => reply.json(), () => null);
    if (!choices) return;
    byId("undo").disabled = !choices.undoable;
    if (this.#patterns === JSON.stringify(choices.patterns)) return;
    this.#patterns = JSON.stringify(choices.patterns);
    const button = (name) => {
      const onclick = () => this.#send("load_pattern", { name }, () => `Showing ${name}.`);
      return element("button", { onclick, title: name }, name);
    };
    byId("patterns").replaceChildren(...choices.patterns.map(button));
  }

  #knob(layer, keys, name) {
    const id = [layer, ...Object.values(keys)].join("_");
    if (!this.#knobs.has(id)) {
      const send = (value, sameDrag) => this.#send(layer, { ...keys, value, same_drag: sameDrag });
      const knob = new Knob(id, name, send, () => this.setValues(this.#values));
      this.#knobs.set(id, Object.assign(knob, { layer, keys }));
      byId(layer).append(knob.row);
    }
    return this.#knobs.get(id);
  }

  async #save() {
    const name = byId("pattern-name").value.trim();
    if (!name) return answer("bad", "Give the pattern a name first.");
    const saved = await this.#send("save_pattern", { name }, () => `Saved as ${name}.`);
    if (saved) byId("pattern-name").value = "";
    await this.refresh();
  }

  /** Make a change, say how it went, and give whether it was made. */
  async #send(name, keys, describe = () => "Changed.") {
    try {
      const reply = await post(name, keys);
      if (reply.warnings?.length) answer("warning", reply.warnings.join("; "));
      else answer("quiet", describe(reply));
      if (reply.sliders) {
        this.setValues(reply.sliders);
        byId("undo").disabled = !reply.undoable;
      }
      return true;
    } catch (error) {
      answer("bad", `${error.code === "no_reply" ? "No reply" : "Refused"}: ${error.message}`);
      if (name === "undo") this.refresh();
      return false;
    }
  }
}

function answer(kind, text) {
  byId("answer").className = kind;
  setText(byId("answer"), text);
}

function abortedText({ aborted }) {
  return aborted.length ? `Aborted sequence ${aborted.join(", ")}.` : "Nothing was under way.";
}

/** A slider with a box for its number. It sends one value at a time, and always the newest. */
class Knob {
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
    this.box = element("input", { id: `${id}_value`, type: "number", step: "any", ariaLabel: name });
    this.row = element("div", { className: "knob" }, element("span", {}, name), this.slider, this.box);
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
