"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const $ = (id) => document.getElementById(id);
const COLORS = {
  executed: "#2e8b57", completed: "#2e8b57", restored: "#2b7bb9", reused: "#2b7bb9", running: "#2b7bb9",
  failed: "#d1373f", crashed: "#d1373f", interrupted: "#b9770e", unfinished: "#b9770e", aborted: "#b9770e",
};
const PAGE = 200;

function add(parent, tag, text = "", color = "") {
  const node = parent.appendChild(document.createElement(tag));
  node.textContent = text;
  node.style.color = color;
  return node;
}

function time(ms) {
  const s = Math.floor(ms / 1000);
  if (ms < 1000) return `${ms} ms`;
  if (s < 60) return `${(ms / 1000).toFixed(1)} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min ${s % 60} s`;
  return `${Math.floor(s / 3600)} h ${Math.floor(s / 60) % 60} min`;
}

const entries = data.runs.flatMap((run, number) =>
  run.entries.map(([name, outcome, reason, start, ms, lane]) => ({ run: number, name, outcome, reason, start, ms, lane })));
const critical = new Set((data.critical ?? []).map(([name]) => name));
const sum = (list, of) => list.reduce((total, each) => total + of(each), 0);

function header() {
  const last = data.runs.at(-1);
  add($("title"), "span", `${last.goal}: `);
  add($("title"), "span", last.state, COLORS[last.state]);
  const figures = [
    [data.runs.length, data.runs.length === 1 ? "run" : "runs"],
    [time(sum(data.runs, (run) => run.duration)), "in all"],
    [time(sum(data.runs, (run) => run.saved)), "time saved by earlier results"],
    ...(critical.size ? [[time(sum(data.critical, ([, ms]) => ms)), "critical path"]] : []),
  ];
  for (const [value, label] of figures) {
    const figure = add($("figures"), "div");
    add(figure, "b", value);
    add(figure, "span", label).className = "dim";
  }
}

// Every run is drawn to the same scale. The waits between runs are left out.
function timeline() {
  $("timeline").replaceChildren();
  const longest = data.runs.reduce((most, run) => Math.max(most, run.duration), 1);
  data.runs.forEach((run, number) => {
    const caption = add($("timeline"), "p", `Run ${number + 1}: `);
    add(caption, "b", run.state, COLORS[run.state]);
    const counts = run.counts.filter(([, count]) => count).map(([outcome, count]) => `${count} ${outcome}`);
    add(caption, "span", ` in ${time(run.duration)}${counts.length ? "; " : ""}${counts.join(", ")} `);
    add(caption, "span", `${run.id}, ${run.start}${run.failure ? `; ${run.failure}` : ""}`).className = "dim";
    const bars = entries.filter((entry) => entry.run === number && entry.lane !== null);
    const lanes = bars.reduce((most, bar) => Math.max(most, bar.lane + 1), 0);
    if (!lanes) return;
    const canvas = add($("timeline"), "canvas");
    const row = Math.max(2, Math.min(24, Math.floor(360 / lanes)));
    const [width, height, dots] = [canvas.clientWidth, lanes * row, window.devicePixelRatio];
    [canvas.width, canvas.height, canvas.style.height] = [width * dots, height * dots, `${height}px`];
    const pen = canvas.getContext("2d");
    pen.scale(dots, dots);
    pen.font = "12px system-ui, sans-serif";
    const box = (bar) => [bar.start * width / longest, bar.lane * row + 1, Math.max(1, bar.ms * width / longest - 1), row - 1];
    // A failure is drawn last, so that it shows among thousands of other bars.
    for (const bar of [...bars].sort((a, b) => (a.outcome !== "executed") - (b.outcome !== "executed"))) {
      const [x, y, w, h] = box(bar);
      pen.fillStyle = COLORS[bar.outcome] ?? "#888";
      pen.fillRect(x, y, bar.outcome === "executed" ? w : Math.max(w, 3), h);
      if (critical.has(bar.name)) {
        pen.fillStyle = "#f5c542";
        pen.fillRect(x, y + h - 3, w, 3);
      }
      if (row > 15 && w > 30 && pen.measureText(bar.name).width < w - 8) {
        pen.fillStyle = "#fff";
        pen.fillText(bar.name, x + 4, y + h / 2 + 3);
      }
    }
    canvas.onmousemove = (event) => {
      const bar = bars.find((bar) => {
        const [x, y, w, h] = box(bar);
        return event.offsetX >= x - 1 && event.offsetX <= x + w + 1 && event.offsetY >= y && event.offsetY <= y + h;
      });
      $("tip").hidden = !bar;
      if (!bar) return;
      $("tip").textContent = `${bar.name}: ${bar.outcome}, ${time(bar.ms)} (${bar.reason})`;
      $("tip").style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - $("tip").offsetWidth - 20))}px`;
      $("tip").style.top = `${event.clientY + 14}px`;
    };
    canvas.onmouseleave = () => { $("tip").hidden = true; };
  });
}

function failures() {
  $("failures").hidden = !data.failures.length;
  data.failures.forEach((failure, number) => {
    const details = add($("failures"), "details");
    details.open = number < 3;
    add(details, "summary", `Run ${failure.run + 1}, ${failure.task}: ${failure.reason}`);
    add(details, "pre", failure.log || "It printed nothing.");
  });
}

function criticalPath() {
  $("critical").hidden = !critical.size;
  $("critical").firstChild.textContent += " (underlined in the timeline)";
  for (const [name, ms] of data.critical ?? []) add($("critical").lastChild, "li", `${name}: ${time(ms)}`);
}

function table(limit) {
  const [text, outcome] = [$("search").value.toLowerCase(), $("outcome").value];
  const matching = entries.filter((entry) =>
    (!outcome || entry.outcome === outcome) && `${entry.name}\n${entry.reason}`.toLowerCase().includes(text));
  if ($("order").value) matching.sort((a, b) => b.ms - a.ms);
  $("rows").replaceChildren();
  for (const entry of matching.slice(0, limit)) {
    const row = add($("rows"), "tr");
    add(row, "td", entry.run + 1);
    add(row, "td", entry.name);
    add(row, "td", entry.outcome, COLORS[entry.outcome]);
    add(row, "td", entry.ms || entry.lane !== null ? time(entry.ms) : "").className = entry.lane === null ? "dim" : "";
    add(row, "td", entry.reason);
  }
  $("shown").textContent = `${Math.min(limit, matching.length)} of ${matching.length} shown. Tasks that were up to date are only counted.`;
  $("more").hidden = matching.length <= limit;
  $("more").onclick = () => table(limit * 2);
}

header();
failures();
criticalPath();
for (const outcome of new Set(entries.map((entry) => entry.outcome))) add($("outcome"), "option", outcome);
for (const id of ["search", "outcome", "order"]) $(id).oninput = () => table(PAGE);
table(PAGE);
timeline();
window.onresize = timeline;
