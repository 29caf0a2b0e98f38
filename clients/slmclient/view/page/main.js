// The page's parts, and the news from the server that each of them gets.

import { follow } from "./api.js";
import { Controls } from "./controls.js";
import { byId } from "./dom.js";
import { Field } from "./field.js";
import { showStatus, showWarnings } from "./notices.js";
import { Replay } from "./replay.js";
import { Shots } from "./shots.js";

const field = new Field();
const shots = new Shots();
const replay = new Replay((frame) => field.setReplayed(frame));
const controls = new Controls();
const known = { status: null, gone: null, endpoint: "", scene: null };

follow((news) => {
  const comesBack = news.gone === null;
  Object.assign(known, news);
  const { status, gone, scene } = known;
  if ("control" in news) byId("controls").hidden = !news.control;
  showStatus(known);
  field.setStatus(gone ? null : status);
  if (news.records) shots.add(news.records);
  if (news.scene) field.setLive(scene);
  if (news.records || news.scene) showWarnings(scene, shots.records);
  if (news.sliders) controls.setValues(news.sliders, status.spot_width_um);
  if (comesBack) controls.refresh();
  const moved = (record) => record.boot_id === status.boot_id && record.frames_shown > 0;
  replay.offer(shots.records.findLast(moved) ?? null);
});
