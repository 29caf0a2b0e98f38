// The main picture and the mask, of the panel's frame or of one that is replayed.

import { DepthScale, GRADIENT } from "./depths.js";
import { byId, explainOnHover, setText } from "./dom.js";
import { draw } from "./drawing.js";
import { counted, extremes, tidy } from "./numbers.js";
import { Pictures } from "./pictures.js";
import { Planes } from "./planes.js";
import { Timing } from "./timing.js";
import { Viewport } from "./viewport.js";

const HOVER_PX = 14;

export class Field {
  #status = null;
  #live = null; // the panel's scene
  #replayed = null; // a scene with its `sequence`, `scale` and `title`, in place of the live one
  #timing = new Timing();
  #lastLight = null; // which stays up during a zoom, until a sharper one comes
  #look = ""; // all that decides what the canvas shows
  #scheduled = false;

  constructor() {
    const update = () => this.#afterInput();
    this.canvas = byId("field");
    this.viewport = new Viewport(this.canvas, update);
    this.pictures = new Pictures(() => this.#schedule());
    this.planes = new Planes(update);
    byId("depth-colours").style.background = GRADIENT;
    byId("fit").onclick = this.canvas.ondblclick = () => this.#fit();
    byId("whole").onclick = () => this.#showWholeField();
    byId("enlarge").onclick = () => {
      if (byId("mask").hidden) return;
      byId("large-mask").src = byId("mask").src;
      byId("large").showModal();
    };
    byId("large").onclick = () => byId("large").close();
    explainOnHover(this.canvas, (x, y) => this.#describe(x, y));
  }

  /** Take the daemon's status, or null while it is gone. */
  setStatus(status) {
    if (status) {
      const [xUm, yUm, zUm] = status.spot_width_um;
      const fieldUm = status.field_of_view_um;
      this.optics = { spotUm: Math.max(xUm, yUm), samePlaneUm: zUm / 4, fieldUm };
      this.viewport.limitsUm = [3 * this.optics.spotUm, 2 * this.optics.fieldUm];
      setText(byId("mask-size"), `${status.shape[1]} × ${status.shape[0]}`);
    }
    this.#status = status;
    this.#schedule();
  }

  /** Take the panel's scene. */
  setLive(scene) {
    this.#timing.noteScene(scene);
    this.#live = { scene, scale: DepthScale.within(scene), title: "Live" };
    if (!this.#replayed) this.#follow(scene);
  }

  /** Show a frame of a move, or with null the panel's again. */
  setReplayed(replayed) {
    this.#replayed = replayed;
    this.#timing.noteInput();
    byId("traps").classList.toggle("replaying", Boolean(replayed));
    if (this.#shown) this.#follow(this.#shown.scene);
  }

  get #shown() {
    return this.#replayed ?? this.#live;
  }

  #follow(scene) {
    if (this.viewport.followsTraps && !this.viewport.suits(scene)) this.#frame(scene);
    this.#schedule();
  }

  #frame(scene) {
    if (scene.ids.length) this.viewport.fit(scene, this.optics.spotUm);
    else this.viewport.show(this.#fieldEdgesUm(scene));
  }

  #fit() {
    if (!this.#shown) return;
    this.viewport.followsTraps = true;
    this.planes.release();
    this.#frame(this.#shown.scene);
    this.#schedule();
  }

  #showWholeField() {
    if (!this.#shown) return;
    this.viewport.followsTraps = false;
    this.viewport.show(this.#fieldEdgesUm(this.#shown.scene));
    this.#schedule();
  }

  #fieldEdgesUm({ zeroth_order_um: [x, y] }) {
    const half = this.optics.fieldUm / 2;
    return [x - half, x + half, y - half, y + half];
  }

  #inPlane(scene) {
    return (trap) => Math.abs(scene.z_um[trap] - this.planes.zUm) <= this.optics.samePlaneUm;
  }

  #afterInput() {
    this.#timing.noteInput();
    this.#schedule();
  }

  #schedule() {
    if (this.#scheduled) return;
    this.#scheduled = true;
    requestAnimationFrame(() => {
      this.#scheduled = false;
      if (this.#shown) this.#update(this.#shown);
    });
  }

  #update({ scene, scale, title, sequence }) {
    this.planes.offer(scene, this.optics.samePlaneUm);
    const layout = this.viewport.layout;
    const hasMask = sequence != null || scene.frame > 0;
    const source = { sequence, frame: scene.frame };
    const key = `${scene.key} ${sequence}`; // a replay's frames can be gone, unlike the panel's
    const wantedLight = hasMask ? this.#wantedLight(scene, key, source, layout.edgesUm) : null;
    const wantedMask = hasMask ? { key: `mask ${key}`, name: "mask", keys: source } : null;
    const current = sequence != null || scene.frame === this.#status?.frame;
    const idle = this.#status?.state === "idle";
    const wanted = idle && current ? [wantedMask, wantedLight].filter(Boolean) : [];
    this.pictures.want(wanted, this.#timing.delayMs(sequence == null));

    const [light, mask] = [wantedLight, wantedMask].map((each) => this.pictures.find(each?.key));
    const lightOf = `${scene.key} ${this.planes.zUm}`;
    if (light) this.#lastLight = { ...light, lightOf };
    const drawn = this.#lastLight?.lightOf === lightOf ? this.#lastLight : null;
    const look = JSON.stringify([lightOf, layout, scale, drawn?.image?.src, devicePixelRatio]);
    if (look !== this.#look) {
      this.#look = look;
      draw(this.canvas, layout, {
        scene,
        scale,
        light: drawn,
        inPlane: this.#inPlane(scene),
        spotWidthUm: this.optics.spotUm,
        fieldEdgesUm: this.#fieldEdgesUm(scene),
      });
    }
    showMask(mask?.image);
    label(scene, scale, current ? title : `Paused at frame ${scene.frame}`);
    const fleeting = sequence == null && (this.#timing.fleeting || !current);
    setText(byId("caption"), caption(hasMask, wantedLight, light, idle, fleeting));
  }

  /** Describe the picture for the part of the field of view that is in sight, if any is. */
  #wantedLight(scene, key, source, edgesUm) {
    const fieldUm = this.#fieldEdgesUm(scene);
    const cut = edgesUm.map((um, k) => tidy((k % 2 ? Math.min : Math.max)(um, fieldUm[k])));
    const sidesUm = [cut[1] - cut[0], cut[3] - cut[2]];
    if (Math.min(...sidesUm) < this.optics.spotUm) return null;
    const whole = Math.max(...sidesUm) > this.optics.fieldUm / 2; // which has twice the pixels
    const keys = {
      z_um: this.planes.zUm,
      window_um: whole ? null : JSON.stringify(cut),
      white: scene.ids.length ? extremes(scene.intensities)[1] || null : null,
    };
    const view = `${keys.z_um} ${keys.window_um}`;
    return { key: `light ${key} ${view}`, name: "light", keys: { ...source, ...keys } };
  }

  #describe(x, y) {
    if (!this.#shown) return null;
    const { scene, scale } = this.#shown;
    const [layout, inPlane] = [this.viewport.layout, this.#inPlane(scene)];
    let [trap, nearestPx] = [null, Math.max(HOVER_PX, this.optics.spotUm * layout.pxPerUm)];
    for (const k of scene.ids.keys()) {
      const awayPx = Math.hypot(layout.x(scene.x_um[k]) - x, layout.y(scene.y_um[k]) - y);
      if (awayPx < nearestPx && inPlane(k)) [trap, nearestPx] = [k, awayPx];
    }
    if (trap === null) return null;
    const placeUm = [scene.x_um, scene.y_um, scene.z_um].map((values) => values[trap]).join(", ");
    const depth = scale.depth(scene.intensities[trap]).toFixed(3);
    return `trap ${scene.ids[trap]} at ${placeUm} µm\n${scale.unit}: ${depth}`;
  }
}

function showMask(image) {
  byId("mask").hidden = !image;
  if (image && byId("mask").src !== image.src) byId("mask").src = image.src;
}

function label(scene, scale, title) {
  // Moving traps are made deeper on purpose, so the floor tells more of a move's frame.
  const figures = [
    scene.floor === null ? ["uniformity", scene.uniformity] : ["floor so far", scene.floor],
    ["efficiency", scene.efficiency],
  ].filter(([, value]) => value !== null);
  const parts = figures.map(([name, value]) => `${name} ${value.toFixed(3)}`);
  setText(byId("showing"), title);
  setText(byId("figures"), [counted(scene.ids.length, "trap"), ...parts].join(" · "));
  byId("legend").hidden = !scene.ids.length;
  setText(byId("depth-unit"), scale.unit);
  setText(byId("depth-low"), String(scale.low));
  setText(byId("depth-high"), String(scale.high));
}

function caption(hasMask, wanted, light, idle, fleeting) {
  if (!hasMask) return "Nothing has been shown yet.";
  if (!wanted) return "This is outside the field of view.";
  if (light) return light.problem ?? "Computed light, log scale";
  if (!idle) return "The light waits for an idle daemon.";
  return fleeting ? "The light waits for a mask that stays up." : "Computing the light…";
}
