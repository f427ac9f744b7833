// Whatever comes from the server is put in the page as a text node, never as markup.

const REFRESH_MS = 1000;
const STATUS_TIMEOUT_MS = 4000;
const SHOWN_CHARACTERS = 300;
const HINTS = { text: "Words", set: "Members, with spaces between them", vector: "The id of an item", sparse: "The id of an item" };

const $ = (id) => document.getElementById(id);
const count = (number) => Math.round(number).toLocaleString("en");
const mebibytes = (bytes) => `${count(bytes / 2 ** 20)} MiB`;
const sum = (status, key) => status.workers.reduce((total, worker) => total + worker[key], 0);

// The last status, and when it came. It has no time while the server does not answer.
let latest = null;
let searches = 0;
// Whether the outcome of the last search is an error that ends when the server answers again.
let hasPassingError = false;

// A failure to reach the server itself, as opposed to an error that it has sent.
class Outage extends Error {}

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

async function ask(route, { body, timeout } = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const request = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body), signal: timeout && AbortSignal.timeout(timeout) };
  const response = await fetch(route, request).catch((error) => {
    throw new Outage(error.name === "TimeoutError" ? "The server is not answering" : "The server cannot be reached");
  });
  const reply = await response.json().catch(() => null);
  $("unlock").hidden = response.status !== 401;
  if (response.status === 401) throw new Outage(token ? "The server has refused that token" : "This server needs its token");
  if (!reply) throw new Outage(`The server, or a proxy before it, answered with status ${response.status}`);
  if (!response.ok) throw new Error(reply.error ?? `Status ${response.status}`);
  return reply;
}

// Adds the typed scope to a record, if the server has scopes. The field's name may be a dotted path.
function inScope(record) {
  const { scope } = latest.status;
  return scope ? { [scope]: $("scope").value.trim(), ...record } : record;
}

function queryOf(typed) {
  const { kind } = latest.status;
  if (typed.startsWith("{")) {
    try {
      return { ...JSON.parse(typed), standing: false };
    } catch {
      throw new Error("A query that begins with a brace must be JSON, such as {\"text\": \"oil\", \"top\": 3}");
    }
  }
  if (kind === "set") return { set: typed.split(/\s+/) };
  return kind === "vector" || kind === "sparse" ? { like: typed } : { text: typed };
}

// A text, which opens on a click if it is long.
function prose(text) {
  const characters = [...text];
  if (characters.length <= SHOWN_CHARACTERS) return text;
  const start = element("span", {}, `${characters.slice(0, SHOWN_CHARACTERS).join("")}…`);
  return element("details", {}, element("summary", { "aria-label": "The whole text" }, start), text);
}

// A line for each field of an item's meta. A single text needs no name.
function describe(meta = {}) {
  const fields = Object.entries(meta);
  return fields.map(([name, value]) => {
    const isText = typeof value === "string";
    const label = fields.length === 1 && isText ? [] : [element("small", {}, `${name} `)];
    return element("div", {}, ...label, prose(isText ? value : JSON.stringify(value)));
  });
}

const numberCell = (text, title = "") => element("td", { class: "number", title }, text);
const idCell = (id) => element("td", {}, element("span", { class: "id", title: id }, id));
const ageCell = (time, now) => numberCell(time ? duration(Math.max(0, new Date(now) - new Date(time)) / 1000) : "", time);
const scoped = (scope, id) => (scope === undefined ? id : `${scope}/${id}`);

function showAnswer({ matches, time, partial }, milliseconds) {
  const row = (match) => {
    const link = element("button", { class: "id", title: `Find the items like ${match.id}` }, match.id);
    link.addEventListener("click", () => {
      $("query").value = JSON.stringify({ like: match.id });
      search();
    });
    return element("tr", {}, numberCell(match.score.toFixed(4)), ageCell(match.time, time), element("td", {}, link), element("td", {}, ...describe(match.meta)));
  };
  $("matches").tBodies[0].replaceChildren(...matches.map(row));
  $("matches").hidden = matches.length === 0;
  const notes = [`${count(matches.length)} ${matches.length === 1 ? "match" : "matches"} in ${count(milliseconds)} ms.`];
  if (partial) notes.push("A deadline cut the answer short.");
  if (matches.length && !matches.some((match) => match.meta)) {
    notes.push('These items have no text to show. Post them again with it in their meta, as in "meta": {"text": "…"}.');
  }
  say("outcome", notes.join(" "));
}

async function search() {
  const [number, started] = [++searches, performance.now()];
  $("matches").hidden = true;
  hasPassingError = false;
  say("outcome", "Searching…");
  const explanation = setTimeout(() => number === searches && say("outcome", "Waiting for the stream, which may be catching up…"), REFRESH_MS);
  try {
    const answer = await ask("search", { body: inScope(queryOf($("query").value.trim())) });
    if (number === searches) showAnswer(answer, performance.now() - started);
  } catch (error) {
    if (number !== searches) return;
    hasPassingError = error instanceof Outage;
    say("outcome", error.message, true);
  } finally {
    clearTimeout(explanation);
  }
}

// What each kind of job lists: its heading and columns, what it says while it has nothing, and how it gets its rows.
const ACTIVITIES = {
  group: {
    name: "Live groups",
    columns: ["Size", "Growth", "Latest", "Group"],
    note: "No item has come yet.",
    async rows({ scope, clock }) {
      const typed = scope && $("scope").value.trim();
      const parameters = new URLSearchParams({ by: $("order").value, ...(typed ? { scope: typed } : {}) });
      const { groups } = await ask(`groups?${parameters}`, { timeout: STATUS_TIMEOUT_MS });
      return groups.map((group) => [
        numberCell(count(group.size)),
        numberCell(group.growth.toFixed(1)),
        ageCell(group.last, clock),
        element("td", {},
          ...(group.example ? [element("div", {}, prose(group.example))] : describe(group.meta)),
          element("small", {}, [scoped(group.scope, group.group), ...group.terms].join(" · "))),
      ]);
    },
  },
  dedup: {
    name: "Latest duplicates",
    columns: ["Score", "Item", "Repeats", "Which is"],
    note: "No duplicate has come yet.",
    rows: ({ recent }) => recent.filter(({ matches }) => matches.length).reverse().map(({ id, scope, matches: [best] }) => [
      numberCell(best.score.toFixed(4)),
      idCell(scoped(scope, id)),
      idCell(best.id),
      element("td", {}, ...(best.meta ? describe(best.meta) : [element("small", {}, "Shown if the job has --keep text")])),
    ]),
  },
  follow: {
    name: "Latest events",
    columns: ["Event", "Key", "Best objects"],
    note: "No event has come yet.",
    rows: ({ recent }) => recent.toReversed().map(({ key, n, matches }) => [
      numberCell(count(n)),
      idCell(key),
      element("td", {}, prose(matches.map(({ id, score }) => `${id} (${score})`).join(", ") || "None")),
    ]),
  },
};

async function showActivity(status) {
  const activity = status.process === 0 && ACTIVITIES[status.job];
  $("activity").hidden = !activity;
  if (!activity) return;
  const rows = await activity.rows(status);
  const heading = (name, at) => element("th", rows[0]?.[at].className ? { class: "number" } : {}, element("span", rows[0]?.[at].querySelector(".id") ? { class: "id" } : {}, name));
  $("activity-name").textContent = activity.name;
  $("order").hidden = status.job !== "group";
  $("latest").hidden = rows.length === 0;
  say("activity-note", rows.length ? "" : activity.note);
  // New rows would close a text that is being read.
  if ($("latest").querySelector("details[open]")) return;
  $("latest").tHead.replaceChildren(element("tr", {}, ...activity.columns.map(heading)));
  $("latest").tBodies[0].replaceChildren(...rows.map((cells) => element("tr", {}, ...cells)));
}

function showFigures(status, before, seconds) {
  const rate = (key) => (seconds && status[key] >= before[key] ? count((status[key] - before[key]) / seconds) : "–");
  const recall = ["Recall among live items", status.estimated_recall?.toFixed(2) ?? "–"];
  const items = (...own) => [["Items a second", rate("items")], ["Items in this run", count(status.items)], ...own];
  const figures = {
    follow: [["Events a second", rate("events")], ["Events in this run", count(status.events)], ["Objects in this run", count(status.items)]],
    dedup: items(["Duplicates", count(status.duplicates)], recall),
    group: items(["Live groups", count(status.live_groups ?? 0)], recall),
  }[status.job] ?? items(["Queries a second", rate("queries")], recall);
  const tile = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  $("figures").replaceChildren(...(status.process === 0 ? [...figures, ["Refused", count(status.rejected)]].map(tile) : []));
  Object.assign($("memory"), { max: status.budget_bytes, value: status.resident_bytes });
  $("memory-text").textContent = `${mebibytes(status.resident_bytes)} of ${mebibytes(status.budget_bytes)}`;
}

function showAges({ ages: { bin_seconds, copies }, clock }) {
  // The drawing has the width of the page, so that its text has one size on any screen.
  const whole = document.body.clientWidth - 32;
  const [left, top, width, height] = [60, 10, whole - 80, 155];
  $("ages").setAttribute("viewBox", `0 0 ${whole} 190`);
  const [most, bins] = [Math.max(1, ...copies), Math.max(12, copies.length)];
  const [x, y] = [(bin) => left + (width * bin) / bins, (value) => top + height * (1 - value / most)];
  const rules = [0, most / 2, most].flatMap((value) => [
    element("line", { x1: left, x2: left + width, y1: y(value), y2: y(value) }),
    element("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, count(value)),
  ]);
  const bars = copies.map((value, bin) =>
    element("rect", { x: x(bin) + 1, y: y(value), width: width / bins - 2, height: y(0) - y(value) },
      element("title", {}, `${duration(bin * bin_seconds)} to ${duration((bin + 1) * bin_seconds)}: about ${count(value)}`)));
  const ticks = Array.from({ length: bins + 1 }, (_, bin) => bin).filter((bin) => bin % ((bins > 18 ? 6 : 2) * (whole < 600 ? 2 : 1)) === 0);
  const labels = ticks.map((bin) => element("text", { x: x(bin), y: y(0) + 18, "text-anchor": "middle" }, duration(bin * bin_seconds)));
  $("ages").replaceChildren(...rules, ...bars, ...labels);
  $("retained").hidden = copies.length === 0 || !clock;
}

function showWorkers({ workers, job }) {
  const columns = [
    ["Worker", (worker) => String(worker.worker)],
    ...(job === "follow"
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

// Whether the index is known to have had no item, in this run or in the state that it has resumed.
const isEmpty = (status) => status.process === 0 && !status.kind && !status.items && !status.events && !sum(status, "live_keys");

function describeStream(status) {
  if (status.process > 0) return `Process ${status.process}. The stream's rates and clock are on the page of process 0.`;
  if (status.clock) return `Stream time ${status.clock.slice(0, 19).replace("T", " ")} UTC`;
  return isEmpty(status) ? "No items yet" : "The stream has no times";
}

function showControls(status) {
  const text = "Oil tops 100 dollars";
  const item = { ...(status.scope ? { [status.scope]: "acme" } : {}), text, meta: { text } };
  const token = sessionStorage.getItem("token") ? ' -H "Authorization: Bearer $STREAMLSH_TOKEN"' : "";
  const example = `curl ${new URL("items", location)}${token} -d '${JSON.stringify(item)}'`;
  // Setting the same text again would drop the user's selection of it.
  if ($("example").textContent !== example) $("example").textContent = example;
  $("job").textContent = status.job ?? "";
  $("empty").hidden = !(status.serving && !status.read_only && isEmpty(status));
  $("searching").hidden = !status.serving;
  $("query").placeholder = `${HINTS[status.kind ?? "text"]}, or a query as JSON`;
  $("scope").hidden = !(status.scope && (status.serving || status.job === "group"));
  $("scope").placeholder = `Which ${status.scope}?`;
}

async function refresh() {
  const main = document.querySelector("main");
  try {
    const [status, at] = [await ask("status", { timeout: STATUS_TIMEOUT_MS }), performance.now()];
    main.hidden = false;
    showControls(status);
    showFigures(status, latest?.status, (at - latest?.at) / 1000);
    showAges(status);
    showWorkers(status);
    latest = { status, at };
    await showActivity(status);
    say("state", describeStream(status));
    main.classList.remove("stale");
    if (hasPassingError) say("outcome", "");
    hasPassingError = false;
  } catch (error) {
    say("state", error.message, true);
    main.classList.add("stale");
    if (latest) {
      latest = { status: latest.status };
      showFigures(latest.status);
    }
  }
  setTimeout(refresh, REFRESH_MS);
}

function onSubmit(id, handle) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}

onSubmit("search", search);

onSubmit("add", async () => {
  const texts = $("texts").value.split("\n").filter((text) => text.trim());
  try {
    const { accepted, refused } = await ask("items", { body: texts.map((text) => inScope({ text, meta: { text } })) });
    const others = refused.length ? ` ${count(refused.length)} refused, since ${refused[0].reason}.` : "";
    say("outcome", `${count(accepted)} added.${others} Search for them above.`);
    $("query").focus();
  } catch (error) {
    say("added", error.message, true);
  }
});

onSubmit("unlock", () => {
  const token = $("token").value.trim();
  // A header can carry no other characters, and pasting from a document often brings curly quotes.
  const stray = [...token].find((character) => character < " " || character > "~");
  say("token-fault", stray ? `A token cannot have the character ${stray}` : "", true);
  if (stray) return;
  sessionStorage.setItem("token", token);
  $("token").value = "";
});

refresh();
