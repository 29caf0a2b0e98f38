// The records of the last thousand runs, and their plots.

import { byId, cleared, colour, element, explainOnHover, setText } from "./dom.js";
import { clamp, extremes, median, multiples, roundUp } from "./numbers.js";

const KEPT = 1000;
const LEFT_PX = 40;
const MARGIN_PX = 7;
const LEAST_SLOTS = 20;

// `span` is the least that an axis covers, so that a steady figure looks steady.
const FIGURES = [
  { key: "floor", name: "Floor", digits: 3, worst: "lowest", span: 0.1, top: 1 },
  { key: "end_uniformity", name: "End uniformity", digits: 4, worst: "lowest", span: 0.01, top: 1 },
  { key: "late_frames", name: "Late frames", digits: 0, worst: "most", span: 2, bottom: 0 },
  { key: "duration_ms", name: "Duration (ms)", digits: 1, worst: "longest", span: 2, bottom: 0 },
];

/** Name a run as its user did, if they did. */
export function nameOf(record) {
  return record.shot === null ? `sequence ${record.sequence}` : `shot ${record.shot}`;
}

export class Shots {
  records = [];

  constructor() {
    this.plots = FIGURES.map((figure) => new Plot(figure));
    setText(byId("last-shot"), "none yet");
  }

  /** Add records. Those of a daemon that has since restarted stay, and none is added twice. */
  add(records) {
    const last = this.records.at(-1);
    const isNew = (record) => record.boot_id !== last?.boot_id || record.run > last.run;
    this.records = [...this.records, ...records.filter(isNew)].slice(-KEPT);
    if (!this.records.length) return;
    const latest = this.records.at(-1);
    const unfinished = this.records.filter((record) => record.outcome !== "done").length;
    const count = `last ${this.records.length}${unfinished ? `, ${unfinished} not done` : ""}`;
    setText(byId("last-shot"), `${count} · ${latest.outcome}: ${nameOf(latest)}`);
    for (const plot of this.plots) plot.show(this.records);
  }
}

class Plot {
  records = [];

  constructor(figure) {
    this.figure = figure;
    this.latest = element("b", {}, "–");
    this.summary = element("span", { className: "quiet" });
    this.canvas = element("canvas", { role: "img", ariaLabel: `${figure.name} of each shot` });
    const [name, gap] = [element("span", {}, figure.name), element("span", { className: "grow" })];
    const heading = element("div", { className: "bar" }, name, this.latest, gap, this.summary);
    const picture = element("div", { className: "picture" }, this.canvas);
    byId("plots").append(element("div", { className: "plot", id: figure.key }, heading, picture));
    new ResizeObserver(() => this.#draw()).observe(this.canvas);
    explainOnHover(this.canvas, (x) => this.#describe(x));
  }

  show(records) {
    this.records = records;
    const { key, worst } = this.figure;
    const values = this.#values;
    const extreme = extremes(values)[worst === "lowest" ? 0 : 1];
    const summary = `${worst} ${this.#text(extreme)} · median ${this.#text(median(values))}`;
    setText(this.latest, this.#text(records.at(-1)[key]));
    setText(this.summary, values.length > 1 ? summary : "");
    this.#draw();
  }

  get #values() {
    return this.records.map((record) => record[this.figure.key]).filter((value) => value != null);
  }

  get #slotPx() {
    const widthPx = this.canvas.clientWidth - LEFT_PX - MARGIN_PX;
    return widthPx / Math.max(this.records.length, LEAST_SLOTS);
  }

  #text(value) {
    return value == null ? "–" : value.toFixed(this.figure.digits);
  }

  /** Give the ends of the axis and its step. */
  #axis(values) {
    const { span, top, bottom } = this.figure;
    const [least, most] = extremes(values);
    const high = bottom === undefined ? Math.max(Math.min(least + span, top), most) : most;
    const low = bottom ?? Math.min(least, high - span);
    const step = roundUp(Math.max(high - low, span) / 2);
    const end = Math.max(high, low + span);
    return [step * Math.floor(low / step + 1e-9), step * Math.ceil(end / step - 1e-9), step];
  }

  #draw() {
    const { context, width, height } = cleared(this.canvas);
    const values = this.#values;
    const [low, high, step] = this.#axis(values.length ? values : [this.figure.top ?? 0]);
    const y = (value) => MARGIN_PX + ((high - value) / (high - low)) * (height - 2 * MARGIN_PX);
    const [line, quiet, good, bad] = ["line", "quiet", "busy", "bad"].map(colour);
    context.textAlign = "right";
    for (const value of multiples(step, low, high)) {
      context.fillStyle = line;
      context.fillRect(LEFT_PX, Math.round(y(value)), width - LEFT_PX, 1);
      context.fillStyle = quiet;
      context.fillText(value, LEFT_PX - 5, y(value));
    }
    const slotPx = this.#slotPx;
    const dotPx = clamp(slotPx, 2, 4);
    this.records.forEach((record, k) => {
      const [x, value] = [LEFT_PX + (k + 0.5) * slotPx, record[this.figure.key]];
      const done = record.outcome === "done";
      if (!done || (k && record.boot_id !== this.records[k - 1].boot_id)) {
        context.fillStyle = done ? quiet : bad;
        context.fillRect(x - (done ? slotPx / 2 : 0.5), MARGIN_PX, 1, height - 2 * MARGIN_PX);
      }
      context.fillStyle = done ? good : bad;
      if (value != null) context.fillRect(x - dotPx / 2, y(value) - dotPx / 2, dotPx, dotPx);
    });
  }

  #describe(x) {
    const record = this.records[Math.floor((x - LEFT_PX) / this.#slotPx)];
    if (!record) return null;
    const time = new Date(1e3 * record.started_unix_s).toLocaleTimeString();
    const figures = FIGURES.map(({ key, name, digits }) => {
      return `${name}: ${record[key]?.toFixed(digits) ?? "–"}`;
    });
    return [`${nameOf(record)}, ${record.outcome} at ${time}`, ...figures].join("\n");
  }
}
