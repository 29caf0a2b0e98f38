// The part of the focal plane that a canvas shows. x runs to the right and y down, as on the mask.

import { clamp, extremes } from "./numbers.js";

const LEFT_PX = 44; // beside the picture, for the axes' labels
const BOTTOM_PX = 20;
const NEAR = 0.7; // of the array's size
const SMALL = 0.1; // likewise; a smaller array than this is fitted anew

export class Viewport {
  #fittedUm = Infinity; // the size of the array that it was fitted to, if it was

  /** `onChange` is called when the user zooms or pans, or the canvas changes its size. */
  constructor(canvas, onChange) {
    this.canvas = canvas;
    this.centerUm = [0, 0];
    this.sizeUm = [1e-3, 1e-3]; // the least that must be in sight
    this.limitsUm = [1e-3, 1e6];
    this.followsTraps = true;
    new ResizeObserver(onChange).observe(canvas);
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", (event) => {
      if (!(event.buttons & 1)) return;
      this.#pan(event.movementX, event.movementY);
      onChange();
    });
    const onWheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.#zoom(Math.exp(pixels / 500), event.offsetX, event.offsetY);
      onChange();
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
  }

  /** The picture's place on the canvas, and the map from micrometres to there. */
  get layout() {
    const width = Math.max(this.canvas.clientWidth - LEFT_PX, 1);
    const height = Math.max(this.canvas.clientHeight - BOTTOM_PX, 1);
    const pxPerUm = Math.min(width / this.sizeUm[0], height / this.sizeUm[1]);
    const leftUm = this.centerUm[0] - width / 2 / pxPerUm;
    const topUm = this.centerUm[1] - height / 2 / pxPerUm;
    return {
      left: LEFT_PX,
      width,
      height,
      pxPerUm,
      edgesUm: [leftUm, leftUm + width / pxPerUm, topUm, topUm + height / pxPerUm],
      x: (um) => LEFT_PX + (um - leftUm) * pxPerUm,
      y: (um) => (um - topUm) * pxPerUm,
    };
  }

  /** Show these left, right, top and bottom edges. */
  show([left, right, top, bottom]) {
    this.centerUm = [(left + right) / 2, (top + bottom) / 2];
    this.sizeUm = [right - left, bottom - top];
    this.#fittedUm = Infinity;
  }

  /** Show a scene's traps with a margin, and the other bright spots if they are near. */
  fit(scene, spotWidthUm) {
    const [[x0, x1], [y0, y1]] = [extremes(scene.x_um), extremes(scene.y_um)];
    const acrossUm = Math.max(x1 - x0, y1 - y0);
    const awayUm = ([x, y]) => Math.max(x0 - x, x - x1, y0 - y, y - y1);
    const spots = [scene.zeroth_order_um, ...scene.parking_um];
    const near = spots.filter((spot) => awayUm(spot) < NEAR * acrossUm);
    const [left, right] = extremes([x0, x1, ...near.map(([x]) => x)]);
    const [top, bottom] = extremes([y0, y1, ...near.map(([, y]) => y)]);
    const margin = 0.06 * acrossUm + 4 * spotWidthUm;
    this.show([left - margin, right + margin, top - margin, bottom + margin]);
    this.#fittedUm = acrossUm;
  }

  /** Whether a scene is well seen already. The view then stays still from shot to shot. */
  suits(scene) {
    const [left, right, top, bottom] = this.layout.edgesUm;
    const [[x0, x1], [y0, y1]] = [extremes(scene.x_um), extremes(scene.y_um)];
    const inside = left < x0 && x1 < right && top < y0 && y1 < bottom;
    return inside && Math.max(x1 - x0, y1 - y0) >= SMALL * this.#fittedUm;
  }

  #pan(rightPx, downPx) {
    const { pxPerUm } = this.layout;
    this.centerUm = [this.centerUm[0] - rightPx / pxPerUm, this.centerUm[1] - downPx / pxPerUm];
    this.followsTraps = false;
  }

  /** The place under the pointer stays there. */
  #zoom(wanted, xPx, yPx) {
    const { left, width, height } = this.layout;
    const sizeUm = Math.max(...this.sizeUm);
    const factor = clamp(wanted * sizeUm, ...this.limitsUm) / sizeUm;
    this.#pan((factor - 1) * (xPx - left - width / 2), (factor - 1) * (yPx - height / 2));
    this.sizeUm = this.sizeUm.map((side) => side * factor);
  }
}
