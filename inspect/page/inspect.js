// The inspector's page. It asks once a second, and users' text only ever goes into textContent.

/**
 * @typedef {{number: number, at?: string, id: string, type: string, topics: string[], private: boolean, retain: boolean,
 *   bytes: number, data: string | null, reached: number, withheld: number}} UpdateRow
 * @typedef {{number: number, subject: string, selectors: string[], seconds: number, behind: number}} StreamRow
 * @typedef {{rows: UpdateRow[], last: number, traced: number, more: boolean, problem: string}} Updates
 * @typedef {object} Views what the server answers, by what is asked for
 * @property {Updates} updates
 * @property {Updates} values
 * @property {{total: number, matching: number, rows: StreamRow[]}} streams
 * @property {{problem: string, oldest?: string, kept: number, gaps: number, refusals: Record<string, number> | null}} store
 * @property {{update: UpdateRow | null, delivered: boolean, lines: string[] | null}} pick
 */

const mostRows = 100;
const view = {
  node: "", // that last answered, and gave the numbers below
  paused: false,
  values: false, // the first table has current values, and not the tail
  /** @type {UpdateRow[]} newest first */
  tail: [],
  after: 0, // the newest update that the tail has looked at
  /** @type {{traced: number, at: number} | undefined} for the rate */
  counted: undefined,
  update: 0, // the numbers of what is picked
  stream: 0,
  revealed: false,
};
/** @type {Map<string, string>} by what was asked for */
const problems = new Map();
/** @type {Map<string, AbortController>} the requests under way, by the part of the page that they are for */
const requests = new Map();

/** @param {string} id */
const byID = id => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {string} className
 * @param {(string | Node)[]} children
 */
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Leaves the element alone if it has the text, so that a selection in it lasts.
 * @param {string} id
 * @param {string} text
 * @param {string} [className]
 */
function write(id, text, className) {
  if (byID(id).textContent !== text) byID(id).textContent = text;
  if (className !== undefined) byID(id).className = className;
}

/** @param {number} n */
const count = n => n.toLocaleString("en");

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/**
 * Gets a view and shows it, in place of any earlier request for that part of the page.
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
    if (!changeNode(reply.headers.get("Inspector-Node") ?? "")) problem = show(answer);
  } catch (error) {
    if (request.signal.aborted) return;
    problem = `The inspector cannot be reached: ${error instanceof Error ? error.message : error}`;
  }
  requests.delete(part);
  problems.set(part, problem ?? "");
  write("problem", [...new Set(problems.values())].join(" ").trim());
}

/**
 * Forgets all that another node said, or this one before a restart, and reports whether it had to.
 * @param {string} node
 */
function changeNode(node) {
  const changed = view.node !== "" && view.node !== node;
  view.node = node;
  if (!changed) return false;
  for (const request of requests.values()) request.abort();
  requests.clear();
  problems.clear();
  Object.assign(view, { tail: [], after: 0, counted: undefined, update: 0, stream: 0, revealed: false });
  for (const id of ["updates", "streams", "picked-id", "reasons"]) byID(id).replaceChildren();
  byID("reveal").hidden = true;
  write("data", "Pick an update.", "note");
  write("verdict", "The server has restarted, or another node is answering.", "dim");
  return true;
}

/**
 * Fills a table whose rows can be picked.
 * @param {"update" | "stream"} kind
 * @param {{number: number, cells: HTMLElement[]}[]} rows
 */
function fill(kind, rows) {
  const body = byID(`${kind}s`);
  const focused = body.contains(document.activeElement) && document.activeElement?.getAttribute("data-number");
  body.replaceChildren(...rows.map(({ number, cells }) => {
    const row = make("tr", "", ...cells);
    row.tabIndex = 0;
    row.dataset.number = String(number);
    row.setAttribute("aria-current", String(number === view[kind]));
    // Not on the click, by which time the row may have been replaced.
    row.onpointerdown = () => pick(kind, number);
    row.onclick = () => pick(kind, number);
    row.onkeydown = event => event.key === "Enter" ? pick(kind, number) : undefined;
    return row;
  }));
  /** @type {HTMLElement | null} */ (body.querySelector(`[data-number="${focused}"]`))?.focus({ preventScroll: true });
}

/** @param {string[]} texts */
const listCell = texts => Object.assign(make("td", "text", texts.join("  ")), { title: texts.join("\n") });

/** @param {UpdateRow} u */
function updateRow(u) {
  const tags = [];
  if (u.private) tags.push(make("span", "tag private", "private"));
  if (u.retain && !view.values) tags.push(make("span", "tag", "retained"));
  if (u.type) tags.push(make("span", "tag", u.type));
  return {
    number: u.number,
    cells: [
      make("td", "time live", u.at ? new Date(u.at).toLocaleTimeString("en-GB") : ""),
      listCell(u.topics),
      make("td", "text dim", ...tags, u.data ?? `${count(u.bytes)} bytes`),
      make("td", `count live ${u.reached ? "" : "bad"}`, count(u.reached)),
      make("td", `count live ${u.withheld ? "warn" : "dim"}`, count(u.withheld)),
    ],
  };
}

function loadUpdates() {
  const parameters = { q: byID("update-filter").value, unheard: byID("unheard").checked, after: view.after };
  load("tail", "updates", parameters, ({ rows, last, traced, more }) => {
    const now = performance.now();
    if (view.counted && now - view.counted.at < 5000) write("rate", count(Math.max(Math.round((traced - view.counted.traced) * 1000 / (now - view.counted.at)), 0)));
    view.counted = { traced, at: now };
    view.after = last;
    view.tail = [...rows, ...view.tail].slice(0, mostRows);
    if (view.values) return;
    fill("update", view.tail.map(updateRow));
    const note = more ? "More came than fit. Filter them to see the rest." : "";
    write("update-note", view.tail.length ? note : "Waiting for updates. Those from before this page was opened are not shown.");
  });
}

function loadValues() {
  load("values", "values", { q: byID("update-filter").value }, ({ rows, more, problem }) => {
    if (!view.values) return;
    fill("update", rows.sort((a, b) => a.topics[0].localeCompare(b.topics[0])).map(updateRow));
    const note = more ? `These are the ${mostRows} that were set longest ago. Filter them to see the rest.` : "";
    write("update-note", problem || (rows.length ? note : "No current values."));
  });
}

function loadStreams() {
  load("streams", "streams", { q: byID("stream-filter").value }, ({ total, matching, rows }) => {
    write("stream-count", count(total));
    fill("stream", rows.map(s => ({
      number: s.number,
      cells: [
        make("td", s.subject ? "" : "dim", s.subject || "no subject"),
        listCell(s.selectors),
        make("td", "count dim", duration(s.seconds)),
        make("td", `count ${s.behind >= 100 ? "bad" : "dim"}`, count(s.behind)),
      ],
    })));
    const note = matching > rows.length ? `${rows.length} of ${count(matching)}: the furthest behind, and the newest. Filter them to see the rest.` : "";
    write("stream-note", rows.length ? note : "No streams.");
  });
}

function loadStore() {
  load("store", "store", {}, ({ problem, oldest, kept, gaps, refusals }) => {
    write("health", problem ? "failing" : "healthy", problem ? "bad" : "good");
    write("history", `${count(kept)} records${oldest ? `, ${duration((Date.now() - Date.parse(oldest)) / 1000)} back` : ""}`);
    write("gaps", count(gaps));
    const reasons = Object.entries(refusals ?? {});
    write("refusals", count(reasons.reduce((sum, [, n]) => sum + n, 0)));
    byID("refusals").title = reasons.map(([reason, n]) => `${reason}: ${count(n)}`).join("\n");
    return problem;
  });
}

function loadPick() {
  if (!view.update) return;
  load("pick", "pick", { node: view.node, update: view.update, stream: view.stream, reveal: view.revealed }, ({ update, delivered, lines }) => {
    write("picked-id", update?.id ?? "");
    byID("reveal").hidden = update?.data !== null;
    const absent = update ? `${count(update.bytes)} bytes of private data are hidden.` : "This update is no longer kept here.";
    write("data", update?.data ?? absent, typeof update?.data === "string" ? "text" : "note");
    const [verdict, ...reasons] = lines ?? [view.stream && update ? "That stream has ended." : "Pick a stream too."];
    const tone = delivered ? "good" : "bad";
    write("verdict", verdict, lines ? tone : "dim");
    if (byID("reasons").textContent !== reasons.join("")) byID("reasons").replaceChildren(...reasons.map(reason => make("li", "", reason)));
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
    setPaused(true); // or the row would scroll away
  }
  for (const row of byID(`${kind}s`).children) row.setAttribute("aria-current", String(row.getAttribute("data-number") === String(number)));
  loadPick();
}

/** @param {boolean} paused */
function setPaused(paused) {
  view.paused = paused;
  write("pause", paused ? "Resume" : "Pause");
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
  view.counted = undefined;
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
  fill("update", []);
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
