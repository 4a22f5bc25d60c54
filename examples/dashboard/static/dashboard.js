import { connect } from "/mercure.js";

/** @param {string} id */
const element = id => /** @type {HTMLElement} */ (document.getElementById(id));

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

/** Shows the answer that the page's address names, so that a reload or another tab finds it too. */
function showAnswer() {
  const events = new EventSource(`/answers/${location.hash.slice(1)}`);
  /** @param {boolean} writing */
  const setWriting = writing => element("ask").toggleAttribute("disabled", element("answer").classList.toggle("writing", writing));
  element("answer").textContent = "";
  setWriting(true);
  events.onmessage = ({ data }) => element("answer").append(JSON.parse(data));
  events.addEventListener("end", () => {
    events.close();
    setWriting(false);
  });
}

const hub = connect();
hub.addEventListener("statechange", () => element("status").className = element("status").textContent = hub.state === "open" ? "live" : hub.state);

// The current values at once, and then at most four batches a second. A gap needs no
// handling, since the values then come again.
const values = { latest: true, onGap() {} };
hub.subscribe("/gauges/{name}", ({ data }) => showGauge(JSON.parse(data)), { ...values, interval: 250 });
hub.subscribe("/jobs/export", ({ data }) => showJob(JSON.parse(data)), values);

if (location.hash) showAnswer();
element("ask").addEventListener("click", async () => {
  location.hash = String(Date.now());
  await fetch(`/answers/${location.hash.slice(1)}`, { method: "POST" });
  showAnswer();
});
