// The sliders and buttons of `slmctl view --control`.

import { get, post } from "./api.js";
import { byId, element, setText } from "./dom.js";
import { Knob } from "./knob.js";
import { roundUp } from "./numbers.js";

const OFFSET_SPOT_WIDTHS = 8; // to each side of a slider's middle
const ZERNIKE_WAVES = 0.5;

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
  #patterns = []; // their names
  #saving = false; // so that a double click saves once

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
    if (JSON.stringify(this.#patterns) === JSON.stringify(choices.patterns)) return;
    this.#patterns = choices.patterns;
    const button = (name) => {
      const describe = () => `Showing ${name}, which is now the loading pattern.`;
      const onclick = () => this.#send("load_pattern", { name }, describe);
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
    if (this.#saving) return;
    this.#saving = true;
    await this.#saveAsNamed();
    this.#saving = false;
  }

  async #saveAsNamed() {
    const name = byId("pattern-name").value.trim();
    if (!name) return answer("bad", "Give the pattern a name first.");
    await this.refresh();
    const overwrite = this.#patterns.includes(name);
    if (overwrite && !confirm(`Replace the saved pattern ${name} with what is showing?`)) return;
    const saved = await this.#send("save_pattern", { name, overwrite }, () => `Saved as ${name}.`);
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
