const hub = "/.well-known/mercure";

/** @param {string} id */
const element = id => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} text */
function showStatus(text) {
  element("status").textContent = text;
  element("status").classList.toggle("live", text === "live");
}

/** @type {Map<string, HTMLElement>} */
const gauges = new Map();
let received = 0;

/** @param {{name: string, load: number, tick: number}} gauge */
function showGauge({ name, load, tick }) {
  let figure = gauges.get(name);
  if (!figure) {
    figure = document.importNode(element("gauge").content, true).firstElementChild;
    figure.querySelector("figcaption").textContent = name;
    gauges.set(name, figure);
    element("gauges").replaceChildren(...[...gauges.keys()].sort().map(key => gauges.get(key)));
  }
  figure.style.setProperty("--load", String(load));
  figure.querySelector("b").textContent = `${load}%`;
  element("published").textContent = String((tick + 1) * gauges.size);
  element("received").textContent = String(++received);
}

/** @param {{run: number, percent: number}} job */
function showJob({ run, percent }) {
  element("job").textContent = `run ${run}, ${percent === 100 ? "done" : `${percent}%`}`;
  element("progress").setAttribute("value", String(percent));
}

/** @param {{text: string, done: boolean}} draft */
function showDraft({ text, done }) {
  element("answer").textContent = text;
  element("answer").classList.toggle("writing", !done);
  element("ask").toggleAttribute("disabled", !done);
}

// The current values at once, and then at most four batches a second.
const values = new EventSource(`${hub}?topic=/gauges/{name}&topic=/jobs/export&latest=1&latest_interval=250&ready_events=1`);
values.addEventListener("gauge", event => showGauge(JSON.parse(event.data)));
values.addEventListener("job", event => showJob(JSON.parse(event.data)));
values.addEventListener("mercure", () => showStatus("live"));
values.addEventListener("error", () => showStatus("reconnecting"));

// The draft so far, and then the words after it. After a gap, latest=1 sends the draft again.
const soFar = await (await fetch("/answer")).json();
showDraft(soFar.draft);
const words = new EventSource(`${hub}?topic=/answer&latest=1&lastEventID=${encodeURIComponent(soFar.id)}`);
words.addEventListener("draft", event => showDraft(JSON.parse(event.data)));
words.addEventListener("word", event => element("answer").append(event.data));
element("ask").addEventListener("click", () => fetch("/answer", { method: "POST" }));
