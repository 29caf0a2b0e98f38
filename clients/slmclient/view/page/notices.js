// The daemon's state, its lease and faults, and the warnings.

import { byId, element, setText } from "./dom.js";
import { nameOf } from "./shots.js";

const MOST_WARNINGS = 20;

/** Show the status or, if the daemon is `gone`, the sentence that says so. */
export function showStatus({ status, gone, endpoint }) {
  const state = gone ? "disconnected" : (status?.state ?? "connecting");
  const faults = gone || !status ? [] : Object.entries(status.faults);
  const alarms = faults.map(([part, message]) => `Fault in the ${part}: ${message}`);
  if (gone) alarms.push(`${gone} This page carries on when it is back.`);
  replaceLines(byId("alarms"), "p", alarms.map((text) => ({ text, kind: "" })));
  document.body.classList.toggle("gone", Boolean(gone));
  document.title = `${faults.length ? "fault" : state} · slmserver`;
  byId("state").className = gone ? "bad" : state;
  const ofRun = !gone && status?.sequence ? `, sequence ${status.sequence}` : "";
  setText(byId("state"), state + ofRun);

  const known = gone ? null : status;
  setText(byId("lease"), known ? (known.lease ? `Leased to ${known.lease}` : "No lease") : "");
  byId("lease").className = known?.lease ? "warning" : "quiet";
  const parts = known && [`frame ${known.frame}`, `${known.driver} SLM`, known.backend];
  setText(byId("daemon"), [...(parts ?? []), endpoint].join(" · "));
}

/** List what is wrong with the panel's frame, and then with the runs, the latest first. */
export function showWarnings(scene, records) {
  const ofRuns = new Map(); // by wording, whatever the numbers in it
  for (const record of records.toReversed()) {
    const ended = record.outcome === "done" ? [] : [`${record.outcome}: ${record.reason}`];
    for (const text of [...ended, ...record.warnings]) {
      const wording = text.replace(/-?[\d.]+/g, "");
      const kind = ended.includes(text) ? "bad" : "warning";
      const source = nameOf(record);
      if (!ofRuns.has(wording)) ofRuns.set(wording, { source, text, kind, runs: 0 });
      ofRuns.get(wording).runs++;
    }
  }
  const lines = [
    ...(scene?.warnings ?? []).map((text) => ({ source: "This frame", text, kind: "warning" })),
    ...[...ofRuns.values()].map(({ source, runs, ...line }) => {
      return { ...line, source: runs > 1 ? `${source} (${runs} times in all)` : source };
    }),
  ];
  const none = [{ text: "None.", kind: "quiet" }];
  replaceLines(byId("warnings"), "li", lines.length ? lines.slice(0, MOST_WARNINGS) : none);
}

/** Lines that are the same are left alone, so that they can be selected and copied. */
function replaceLines(list, tag, lines) {
  const made = lines.map(({ source, text, kind }) => {
    if (!source) return element(tag, { className: kind }, text);
    return element(tag, {}, element("span", { className: kind }, `${source}: `), text);
  });
  if (list.textContent !== made.map((line) => line.textContent).join("")) {
    list.replaceChildren(...made);
  }
}
