// The choice of the plane in z that is shown.

import { byId, element } from "./dom.js";
import { counted, median, tidy } from "./numbers.js";

const MOST_LISTED = 20;

export class Planes {
  zUm = 0;
  #chosen = false; // by the user; until then it is the plane with the most traps
  #listed = "";

  constructor(onChange) {
    for (const input of [byId("z"), byId("planes")]) {
      input.addEventListener("change", () => {
        this.#chosen = input.value !== "";
        if (this.#chosen) this.zUm = Number(input.value);
        onChange();
      });
    }
  }

  /** Follow the traps again. */
  release() {
    this.#chosen = false;
  }

  /** Offer a scene's planes. Traps within `gapUm` of a plane in z belong to it. */
  offer(scene, gapUm) {
    const planes = grouped(scene.z_um, gapUm);
    const near = (plane) => Math.abs(plane.zUm - this.zUm) <= gapUm;
    if (!this.#chosen && planes.length) this.zUm = planes[0].zUm;
    if (document.activeElement !== byId("z")) byId("z").value = this.zUm;

    const list = byId("planes");
    const offered = planes.slice(0, MOST_LISTED).sort((a, b) => a.zUm - b.zUm);
    if (this.#listed !== JSON.stringify(offered)) {
      this.#listed = JSON.stringify(offered);
      const option = ({ zUm, traps }) =>
        element("option", { value: zUm }, `${zUm} µm, ${counted(traps, "trap")}`);
      list.replaceChildren(...offered.map(option));
    }
    list.hidden = offered.length < 2 && offered.every(near);
    list.selectedIndex = offered.findIndex(near);
  }
}

/** List the planes, the fullest first. */
function grouped(zsUm, gapUm) {
  const groups = [];
  for (const zUm of Float64Array.from(zsUm).sort()) {
    if (groups.length && zUm - groups.at(-1)[0] <= gapUm) groups.at(-1).push(zUm);
    else groups.push([zUm]);
  }
  const planes = groups.map((group) => ({ zUm: tidy(median(group)), traps: group.length }));
  return planes.sort((a, b) => b.traps - a.traps || Math.abs(a.zUm) - Math.abs(b.zUm));
}
