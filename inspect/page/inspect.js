// The inspector's page. It polls once per second, and users' text only ever goes into textContent.

/**
 * @typedef {{number: number, at?: string, id: string, type: string, topics: string[], private: boolean, retain: boolean, ephemeral: boolean,
 *   bytes: number, data: string | null, reached: number, withheld: number}} UpdateRow
 * @typedef {{number: number, subject: string, selectors: string[], seconds: number, behind: number}} StreamRow
 * @typedef {{rows: UpdateRow[], last: number, traced: number, more: boolean, problem: string}} Updates
 * @typedef {object} Views the server's replies, by the value of the "get" parameter
 * @property {Updates} updates
 * @property {Updates} values
 * @property {{total: number, matching: number, rows: StreamRow[]}} streams
 * @property {{problem: string, oldest?: string, kept: number, gaps: number, refusals: Record<string, number> | null}} store
 * @property {{update: UpdateRow | null, delivered: boolean, lines: string[] | null}} pick
 */

const maxRows = 100;
const view = {
  node: "", // the id of the node that last answered, which assigned the numbers below
  paused: false,
  values: false, // whether the first table shows current values instead of the tail
  /** @type {UpdateRow[]} newest first */
  tail: [],
  after: 0, // the number of the newest update that was considered for the tail
  /** @type {{traced: number, at: number} | undefined} the previous count of updates, for computing the rate */
  rateSample: undefined,
  update: 0, // the number of the picked update, or 0
  stream: 0, // the number of the picked stream, or 0
  revealed: false,
};
/** @type {Map<string, string>} the last error message, by the part of the page that it is for */
const problems = new Map();
/** @type {Map<string, AbortController>} the requests in flight, by the part of the page that they are for */
const requests = new Map();

/** @param {string} id */
const byID = id => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {string} className
 * @param {(string | Node)[]} children
 */
function createElement(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Sets an element's text, unless it is unchanged, so that the user's text selection survives.
 * @param {string} id
 * @param {string} text
 * @param {string} [className]
 */
function setText(id, text, className) {
  if (byID(id).textContent !== text) byID(id).textContent = text;
  if (className !== undefined) byID(id).className = className;
}

/** @param {number} n */
const formatCount = n => n.toLocaleString("en");

/** @param {number} seconds */
function formatDuration(seconds) {
  if (seconds < 120) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/**
 * Fetches a view and shows it. Any earlier request for that part of the page is aborted.
 * @template {keyof Views} Name
 * @param {string} part
 * @param {Name} name
 * @param {Record<string, string | number | boolean>} parameters those that are false are left out
 * @param {(answer: Views[Name]) => string | void} show returns a problem, if there is one
 */
async function load(part, name, parameters, show) {
  requests.get(part)?.abort();
  const request = new AbortController();
  requests.set(part, request);
  const query = new URLSearchParams({ get: name });
  for (const [key, value] of Object.entries(parameters)) {
    if (value !== false) query.set(key, String(value));
  }
  let problem;
  try {
    const reply = await fetch(`?${query}`, { signal: request.signal });
    if (!reply.ok) throw new Error(`${reply.status} ${await reply.text()}`);
    const answer = await reply.json();
    request.signal.throwIfAborted(); // the body may have been read before the abort
    if (!resetIfNodeChanged(reply.headers.get("Inspector-Node") ?? "")) problem = show(answer);
  } catch (error) {
    if (request.signal.aborted) return;
    problem = `The inspector cannot be reached: ${error instanceof Error ? error.message : error}`;
  }
  requests.delete(part);
  problems.set(part, problem ?? "");
  setText("problem", [...new Set(problems.values())].join(" ").trim());
}

/**
 * Clears the page's state if another node is answering or the node has restarted, and reports whether it did.
 * @param {string} node
 */
function resetIfNodeChanged(node) {
  const changed = view.node !== "" && view.node !== node;
  view.node = node;
  if (!changed) return false;
  for (const request of requests.values()) request.abort();
  requests.clear();
  problems.clear();
  Object.assign(view, { tail: [], after: 0, rateSample: undefined, update: 0, stream: 0, revealed: false });
  for (const id of ["updates", "streams", "picked-id", "reasons"]) byID(id).replaceChildren();
  byID("reveal").hidden = true;
  setText("data", "Pick an update.", "note");
  setText("verdict", "The server has restarted, or another node is answering.", "dim");
  return true;
}

/**
 * Fills a table whose rows can be picked. Rows and cells that have not changed stay, so the focus and a text selection survive.
 * @param {"update" | "stream"} kind
 * @param {{number: number, cells: HTMLElement[]}[]} rows
 */
function fillTable(kind, rows) {
  const body = byID(`${kind}s`);
  const wanted = new Set(rows.map(row => String(row.number)));
  for (const row of [...body.children]) {
    if (!wanted.has(row.getAttribute("data-number") ?? "")) row.remove();
  }
  for (const [index, { number, cells }] of rows.entries()) {
    const row = body.querySelector(`[data-number="${number}"]`) ?? createRow(kind, number, cells);
    for (const [column, cell] of cells.entries()) {
      if (!row.children[column].isEqualNode(cell)) row.children[column].replaceWith(cell);
    }
    row.setAttribute("aria-current", String(number === view[kind]));
    if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null);
  }
}

/**
 * @param {"update" | "stream"} kind
 * @param {number} number
 * @param {HTMLElement[]} cells
 */
function createRow(kind, number, cells) {
  const row = createElement("tr", "", ...cells);
  row.tabIndex = 0;
  row.dataset.number = String(number);
  // Pick on pointerdown too, because the row may have moved before the click event fires.
  row.onpointerdown = () => pick(kind, number);
  row.onclick = () => pick(kind, number);
  row.onkeydown = event => event.key === "Enter" ? pick(kind, number) : undefined;
  return row;
}

/** @param {string[]} texts */
const listCell = texts => Object.assign(createElement("td", "text", texts.join("  ")), { title: texts.join("\n") });

/** @param {UpdateRow} u */
function updateRow(u) {
  const tags = [];
  if (u.private) tags.push(createElement("span", "tag private", "private"));
  if (u.retain && !view.values) tags.push(createElement("span", "tag", "retained"));
  if (u.ephemeral) tags.push(createElement("span", "tag", "ephemeral"));
  if (u.type) tags.push(createElement("span", "tag", u.type));
  return {
    number: u.number,
    cells: [
      createElement("td", "time live", u.at ? new Date(u.at).toLocaleTimeString("en-GB") : ""),
      listCell(u.topics),
      createElement("td", "text dim data", ...tags, u.data ?? `${formatCount(u.bytes)} bytes`),
      createElement("td", `count live ${u.reached ? "" : "bad"}`, formatCount(u.reached)),
      createElement("td", `count live ${u.withheld ? "warn" : "dim"}`, formatCount(u.withheld)),
    ],
  };
}

function loadUpdates() {
  const parameters = { q: byID("update-filter").value, unheard: byID("unheard").checked, after: view.after };
  load("tail", "updates", parameters, ({ rows, last, traced, more }) => {
    const now = performance.now();
    if (view.rateSample && now - view.rateSample.at < 5000) {
      const rate = (traced - view.rateSample.traced) * 1000 / (now - view.rateSample.at);
      setText("rate", formatCount(Math.max(Math.round(rate), 0)));
    }
    view.rateSample = { traced, at: now };
    view.after = last;
    view.tail = [...rows, ...view.tail].slice(0, maxRows);
    if (view.values) return;
    fillTable("update", view.tail.map(updateRow));
    const note = more ? "More came than fit. Filter them to see the rest." : "";
    setText("update-note", view.tail.length ? note : "Waiting for updates. Those from before this page was opened are not shown.");
  });
}

function loadValues() {
  load("values", "values", { q: byID("update-filter").value }, ({ rows, more, problem }) => {
    if (!view.values) return;
    fillTable("update", rows.sort((a, b) => a.topics[0].localeCompare(b.topics[0])).map(updateRow));
    const note = more ? `These are the ${maxRows} that were set longest ago. Filter them to see the rest.` : "";
    setText("update-note", problem || (rows.length ? note : "No current values."));
  });
}

function loadStreams() {
  load("streams", "streams", { q: byID("stream-filter").value }, ({ total, matching, rows }) => {
    setText("stream-count", formatCount(total));
    fillTable("stream", rows.map(s => ({
      number: s.number,
      cells: [
        createElement("td", s.subject ? "" : "dim", s.subject || "no subject"),
        listCell(s.selectors),
        createElement("td", "count dim age", formatDuration(s.seconds)),
        createElement("td", `count ${s.behind >= 100 ? "bad" : "dim"}`, formatCount(s.behind)),
      ],
    })));
    const note = matching > rows.length ? `${rows.length} of ${formatCount(matching)}: the furthest behind, and the newest. Filter them to see the rest.` : "";
    setText("stream-note", rows.length ? note : "No streams.");
  });
}

function loadStore() {
  load("store", "store", {}, ({ problem, oldest, kept, gaps, refusals }) => {
    setText("health", problem ? "failing" : "healthy", problem ? "bad" : "good");
    setText("history", `${formatCount(kept)} records${oldest ? `, ${formatDuration((Date.now() - Date.parse(oldest)) / 1000)} back` : ""}`);
    setText("gaps", formatCount(gaps));
    const reasons = Object.entries(refusals ?? {});
    setText("refusals", formatCount(reasons.reduce((sum, [, n]) => sum + n, 0)));
    byID("refusals").title = reasons.map(([reason, n]) => `${reason}: ${formatCount(n)}`).join("\n");
    return problem;
  });
}

function loadPick() {
  if (!view.update) return;
  load("pick", "pick", { node: view.node, update: view.update, stream: view.stream, reveal: view.revealed }, ({ update, delivered, lines }) => {
    setText("picked-id", update?.id ?? "");
    byID("reveal").hidden = update?.data !== null;
    const placeholder = update ? `${formatCount(update.bytes)} bytes of private data are hidden.` : "This update is no longer kept here.";
    setText("data", update?.data ?? placeholder, typeof update?.data === "string" ? "text" : "note");
    const [verdict, ...reasons] = lines ?? [view.stream && update ? "That stream has ended." : "Pick a stream too."];
    const tone = delivered ? "good" : "bad";
    setText("verdict", verdict, lines ? tone : "dim");
    if (byID("reasons").textContent !== reasons.join("")) byID("reasons").replaceChildren(...reasons.map(reason => createElement("li", "", reason)));
  });
}

/**
 * @param {"update" | "stream"} kind
 * @param {number} number
 */
function pick(kind, number) {
  if (view[kind] === number) return;
  view[kind] = number;
  if (kind === "update") {
    view.revealed = false;
    setPaused(true); // otherwise the row would scroll away
  }
  for (const row of byID(`${kind}s`).children) row.setAttribute("aria-current", String(row.getAttribute("data-number") === String(number)));
  loadPick();
}

/** @param {boolean} paused */
function setPaused(paused) {
  view.paused = paused;
  setText("pause", paused ? "Resume" : "Pause");
  byID("pause").setAttribute("aria-pressed", String(paused));
  if (!paused) return reloadUpdates();
  for (const part of ["tail", "values"]) {
    requests.get(part)?.abort();
    requests.delete(part);
  }
}

function reloadUpdates() {
  view.tail = [];
  view.after = 0;
  view.rateSample = undefined;
  loadUpdates();
  if (view.values) loadValues();
}

/** @param {boolean} values */
function showTab(values) {
  view.values = values;
  requests.get("values")?.abort();
  requests.delete("values");
  problems.delete("values");
  byID("show-updates").setAttribute("aria-pressed", String(!values));
  byID("show-values").setAttribute("aria-pressed", String(values));
  byID("update-table").classList.toggle("values", values);
  byID("unheard-label").hidden = values;
  fillTable("update", []);
  setPaused(false);
}

let ticks = 0;
function tick() {
  ticks++;
  if (!requests.has("streams")) loadStreams();
  if (!requests.has("store")) loadStore();
  if (!requests.has("pick")) loadPick();
  if (!requests.has("tail") && !view.paused) loadUpdates();
  if (!requests.has("values") && !view.paused && view.values && ticks % 3 === 0) loadValues();
}

byID("pause").onclick = () => setPaused(!view.paused);
byID("show-updates").onclick = () => showTab(false);
byID("show-values").onclick = () => showTab(true);
byID("update-filter").oninput = reloadUpdates;
byID("unheard").onchange = reloadUpdates;
byID("stream-filter").oninput = loadStreams;
byID("reveal").onclick = () => {
  view.revealed = true;
  loadPick();
};
tick();
setInterval(tick, 1000);
