// Drawing a scene: its light in grey, its traps in colour, and labels for the other bright spots.

import { cleared, colour } from "./dom.js";
import { clamp, median, multiples, roundUp } from "./numbers.js";

const SMALLEST_RING_PX = 4.5; // in radius; a smaller trap is a dot
const TICK_GAP_PX = 70;
const LEGEND_PX = 36; // from the top and the bottom, which an arrow on the right keeps clear of
const LINE_PX = 17; // from one label to the next
const FAINT = "#5c6777";
const MARKER = "#ff8ad8";
const DIAMOND = [[10, 0], [0, 10], [-10, 0], [0, -10]];
const SQUARE = [[8, 8], [-8, 8], [-8, -8], [8, -8]];
const ARROW = [[7, 0], [-6, 5], [-6, -5]];

/** Draw a scene, with the traps for which `inPlane` is false as faint marks. */
export function draw(canvas, layout, { scene, scale, light, inPlane, spotWidthUm, fieldEdgesUm }) {
  const { context } = cleared(canvas);
  drawAxes(context, layout);
  context.save();
  context.beginPath();
  context.rect(layout.left, 0, layout.width, layout.height);
  context.clip();
  context.fillStyle = "black";
  context.fillRect(...rectangle(layout, fieldEdgesUm));
  if (light?.image) context.drawImage(light.image, ...rectangle(layout, light.edgesUm));
  drawTraps(context, layout, scene, scale, inPlane, spotWidthUm);
  drawMarkers(context, layout, scene);
  context.restore();
}

function drawAxes(context, { left, width, height, pxPerUm, edgesUm, x, y }) {
  const stepUm = roundUp(TICK_GAP_PX / pxPerUm);
  context.fillStyle = colour("quiet");
  context.textAlign = "center";
  for (const um of multiples(stepUm, edgesUm[0], edgesUm[1])) {
    if (x(um) > left + width - 64) continue;
    context.fillRect(x(um), height, 1, 4);
    context.fillText(um, x(um), height + 13);
  }
  context.textAlign = "right";
  context.fillText("x (µm)", left + width, height + 13);
  context.fillText("y (µm)", left - 5, 7);
  for (const um of multiples(stepUm, edgesUm[2], edgesUm[3])) {
    if (y(um) < 22) continue;
    context.fillRect(left - 4, y(um), 4, 1);
    context.fillText(um, left - 7, y(um));
  }
}

function rectangle({ x, y }, [left, right, top, bottom]) {
  return [x(left), y(top), x(right) - x(left), y(bottom) - y(top)];
}

function drawTraps(context, layout, scene, scale, inPlane, spotWidthUm) {
  const roomPx = 0.45 * spacingUm(scene, inPlane) * layout.pxPerUm;
  const wantedPx = Math.max(1.6 * spotWidthUm * layout.pxPerUm, SMALLEST_RING_PX);
  const radius = Math.max(Math.min(wantedPx, roomPx), 1);
  const right = layout.left + layout.width;
  const dark = new Set(scene.dark);
  const placesByColour = new Map([[FAINT, []]]);
  scene.intensities.forEach((intensity, trap) => {
    const [x, y] = [layout.x(scene.x_um[trap]), layout.y(scene.y_um[trap])];
    if (x < -radius || x > right + radius || y < -radius || y > layout.height + radius) return;
    const ink = inPlane(trap) && !dark.has(trap) ? scale.colour(intensity) : FAINT;
    if (!placesByColour.has(ink)) placesByColour.set(ink, []);
    placesByColour.get(ink).push([x, y]);
  });
  for (const [ink, places] of placesByColour) {
    context.fillStyle = context.strokeStyle = ink;
    context.lineWidth = ink === FAINT ? 1 : clamp(radius / 5, 1.5, 3);
    const dotPx = radius * (ink === FAINT ? 0.7 : 1.4);
    for (const [x, y] of places) {
      if (radius < SMALLEST_RING_PX) {
        context.fillRect(x - dotPx / 2, y - dotPx / 2, dotPx, dotPx);
      } else {
        context.beginPath();
        context.arc(x, y, radius - context.lineWidth / 2, 0, 2 * Math.PI);
        context.stroke();
      }
    }
  }
}

/** The usual distance to a trap's nearest neighbour in the plane, from a few traps. */
function spacingUm({ x_um: x, y_um: y }, inPlane) {
  const traps = [...x.keys()].filter(inPlane);
  const sample = traps.filter((_, k) => k % Math.ceil(traps.length / 15) === 0);
  const squares = sample.map((trap) => {
    const toOther = (other) => (x[other] - x[trap]) ** 2 + (y[other] - y[trap]) ** 2 || Infinity;
    return traps.reduce((least, other) => Math.min(least, toOther(other)), Infinity);
  });
  return Math.sqrt(median(squares) ?? Infinity);
}

/** A spot that is out of sight gets an arrow at the edge. Labels that would overlap are moved. */
function drawMarkers(context, layout, scene) {
  const spots = scene.parking_um.map((spotUm) => ["parking", SQUARE, spotUm]);
  // The offset with which a frame was made is not known once the calibration has changed.
  if (!scene.recalibrated) spots.unshift(["zeroth order", DIAMOND, scene.zeroth_order_um]);
  const trapsXUm = median(scene.x_um) ?? 0;
  const { left, width, height } = layout;
  const [middleX, middleY] = [left + width / 2, height / 2];
  const labels = [];
  context.lineWidth = 1.5;
  context.textAlign = "left";
  for (const [name, outline, [xUm, yUm]] of spots) {
    const [dx, dy] = [layout.x(xUm) - middleX, layout.y(yUm) - middleY];
    const beyond = Math.max(Math.abs(dx) / (width / 2 - 9), Math.abs(dy) / (height / 2 - 9), 1);
    const x = middleX + dx / beyond;
    const clearPx = beyond > 1 && dx > 0 ? LEGEND_PX : 0;
    const y = clamp(middleY + dy / beyond, clearPx, height - clearPx);
    drawMarker(context, x, y, outline, beyond > 1 ? Math.atan2(dy, dx) : null);

    const labelPx = context.measureText(name).width + 8;
    const [before, after] = [x - 13 - labelPx, x + 13];
    const goesBefore = after + labelPx > left + width || (xUm < trapsXUm && before > left);
    const label = { name, yUm, x: goesBefore ? before : after, y }; // away from the traps
    if (labels.some((other) => other.name === name && overlap(label, other))) continue;
    moveClear(label, labels, height);
    labels.push(label);
    context.fillStyle = "#000c";
    context.fillRect(label.x, label.y - 8, labelPx, 16);
    context.fillStyle = MARKER;
    context.fillText(name, label.x + 4, label.y);
  }
}

function overlap(label, other) {
  return Math.abs(other.x - label.x) < 80 && Math.abs(other.y - label.y) < LINE_PX;
}

/** Move a label off the others, to the side on which its spot is if there is room. */
function moveClear(label, others, height) {
  const inTheWay = () => others.find((other) => overlap(label, other));
  const first = inTheWay();
  if (!first) return;
  const down = first.y < 2 * LINE_PX || (label.yUm >= first.yUm && first.y < height - 2 * LINE_PX);
  while (inTheWay()) label.y += down ? 1 : -1;
}

/** Draw an outline around a place or, given an angle, an arrow. */
function drawMarker(context, x, y, outline, angle) {
  const corners = angle === null ? outline : ARROW;
  context.save();
  context.translate(x, y);
  context.rotate(angle ?? 0);
  context.beginPath();
  for (const corner of corners) context.lineTo(...corner);
  context.closePath();
  context.fillStyle = context.strokeStyle = MARKER;
  if (angle === null) context.stroke();
  else context.fill();
  context.restore();
}
