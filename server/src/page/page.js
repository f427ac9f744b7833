// Whatever comes from the server is put in the page as a text node, never as markup.

const REFRESH_MS = 1000;
const SHOWN_CHARACTERS = 400;
const HINTS = { text: "Words", set: "Members, with spaces between them", vector: "The id of an item", sparse: "The id of an item" };

const $ = (id) => document.getElementById(id);
const count = (number) => Math.round(number).toLocaleString("en");
const mebibytes = (bytes) => `${count(bytes / 2 ** 20)} MiB`;

let latest = null;
let searches = 0;

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "m"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Number((seconds / size).toFixed(seconds / size < 10 ? 1 : 0))}${unit}`;
}

function element(name, attributes, ...children) {
  const isDrawn = ["rect", "line", "text", "title"].includes(name);
  const made = isDrawn ? document.createElementNS($("ages").namespaceURI, name) : document.createElement(name);
  Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
  made.append(...children);
  return made;
}

function say(id, text, hasFailed = false) {
  $(id).textContent = text;
  $(id).classList.toggle("failed", hasFailed);
}

async function ask(route, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(route, { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) });
  $("unlock").hidden = response.status !== 401;
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

function queryOf(typed) {
  const { kind } = latest.status;
  if (typed.startsWith("{")) return { ...JSON.parse(typed), standing: false };
  if (kind === "set") return { set: typed.split(/\s+/) };
  return kind === "vector" || kind === "sparse" ? { like: typed } : { text: typed };
}

function describe(meta = {}) {
  const values = Object.values(meta);
  const text = values.length === 1 && typeof values[0] === "string" ? values[0] : values.length ? JSON.stringify(meta) : "";
  return text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS)}…` : text;
}

function showAnswer({ matches, time, partial }, milliseconds) {
  const age = (match) => (match.time ? duration(Math.max(0, new Date(time) - new Date(match.time)) / 1000) : "");
  const row = (match) => element("tr", {},
    element("td", { class: "number" }, match.score.toFixed(4)),
    element("td", { class: "number", title: match.time ?? "" }, age(match)),
    element("td", {}, match.id),
    element("td", {}, describe(match.meta)));
  $("matches").tBodies[0].replaceChildren(...matches.map(row));
  $("matches").hidden = matches.length === 0;
  const notes = [`${count(matches.length)} ${matches.length === 1 ? "match" : "matches"} in ${count(milliseconds)} ms.`];
  if (partial) notes.push("A deadline cut the answer short.");
  if (matches.length && !matches.some((match) => match.meta)) notes.push("To see their text, serve with --keep text.");
  say("outcome", notes.join(" "));
}

function showFigures(status, before, seconds) {
  const rate = (key) => (before && status[key] >= before[key] ? count((status[key] - before[key]) / seconds) : "–");
  const figures = [
    ["Items a second", rate("items")],
    status.events ? ["Events a second", rate("events")] : ["Queries a second", rate("queries")],
    ["Items taken in", count(status.items)],
    ["Refused", count(status.rejected)],
    ["Recall among live items", status.estimated_recall?.toFixed(2) ?? "–"],
  ];
  const tile = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  $("figures").replaceChildren(...(status.process === 0 ? figures.map(tile) : []));
  Object.assign($("memory"), { max: status.budget_bytes, value: status.resident_bytes });
  $("memory-text").textContent = `${mebibytes(status.resident_bytes)} of ${mebibytes(status.budget_bytes)}`;
}

function showAges({ bin_seconds, copies }) {
  const [left, top, width, height] = [70, 10, 810, 155];
  const [most, bins] = [Math.max(1, ...copies), Math.max(12, copies.length)];
  const [x, y] = [(bin) => left + (width * bin) / bins, (value) => top + height * (1 - value / most)];
  const rules = [0, most / 2, most].flatMap((value) => [
    element("line", { x1: left, x2: left + width, y1: y(value), y2: y(value) }),
    element("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, count(value)),
  ]);
  const bars = copies.map((value, bin) =>
    element("rect", { x: x(bin) + 1, y: y(value), width: width / bins - 2, height: y(0) - y(value) },
      element("title", {}, `${duration(bin * bin_seconds)} to ${duration((bin + 1) * bin_seconds)}: about ${count(value)}`)));
  const ticks = Array.from({ length: bins + 1 }, (_, bin) => bin).filter((bin) => bin % (bins > 18 ? 6 : 2) === 0);
  const labels = ticks.map((bin) => element("text", { x: x(bin), y: y(0) + 18, "text-anchor": "middle" }, duration(bin * bin_seconds)));
  $("ages").replaceChildren(...rules, ...bars, ...labels);
  $("retained").hidden = copies.length === 0;
}

function showWorkers({ workers, events }) {
  const columns = [
    ["Worker", (worker) => String(worker.worker)],
    ...(events
      ? [["Live keys", (worker) => count(worker.live_keys)]]
      : [["Live items", (worker) => count(worker.live_items)], ["Live copies", (worker) => count(worker.live_copies)]]),
    ["Index", (worker) => mebibytes(worker.index_bytes)],
    ["Half-life for lack of memory", (worker) => (worker.half_life_items ? `${count(worker.half_life_items)} items` : "–")],
  ];
  const row = (cell, texts) => element("tr", {}, ...texts.map((text) => element(cell, { class: "number" }, text)));
  $("workers").tHead.replaceChildren(row("th", columns.map(([name]) => name)));
  $("workers").tBodies[0].replaceChildren(...workers.map((worker) => row("td", columns.map(([, read]) => read(worker)))));
  $("workers").hidden = workers.length === 0;
}

function describeStream({ process, clock, items }) {
  if (process > 0) return `Process ${process}. The stream's rates and clock are on the page of process 0.`;
  if (clock) return `Stream time ${clock.slice(0, 19).replace("T", " ")} UTC`;
  return items ? "The stream has no times" : "No items yet";
}

async function refresh() {
  try {
    const [status, at] = [await ask("status"), performance.now()];
    showFigures(status, latest?.status, (at - latest?.at) / 1000);
    showAges(status.ages);
    showWorkers(status);
    say("state", describeStream(status));
    $("searching").hidden = !status.serving;
    $("query").placeholder = `${HINTS[status.kind ?? "text"]}, or a query as JSON`;
    latest = { status, at };
  } catch (error) {
    say("state", error instanceof TypeError ? "The server cannot be reached" : error.message, true);
  }
  setTimeout(refresh, REFRESH_MS);
}

$("search").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [number, started] = [++searches, performance.now()];
  try {
    const answer = await ask("search", queryOf($("query").value.trim()));
    if (number === searches) showAnswer(answer, performance.now() - started);
  } catch (error) {
    if (number !== searches) return;
    $("matches").hidden = true;
    say("outcome", error.message, true);
  }
});

$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  $("token").value = "";
});

refresh();
