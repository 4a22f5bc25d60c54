/** @import { Hub, Selector, Subscription, Update } from "../types.js" */
import { report } from "./failure.js";
import { connect } from "./hub.js";
import { fetchPage, refreshDelay, refreshPage } from "./refresh.js";
import { isTurboStream, libraries, renderHtmx, renderTurbo } from "./render.js";
import { whenAborted } from "./signals.js";

const cursorParameters = ["Last-Event-ID", "lastEventID", "lastEventId", "last_event_id"];

/** @type {Map<string, Hub>} by URL, so that all elements use one connection */
const hubs = new Map();

/** @param {string} url */
function hubAt(url) {
  // Whatever set the cookie with the page will set it again.
  const renew = () => fetchPage().then(reply => reply.body?.cancel());
  const hub = hubs.get(url) ?? connect({ url, renew, shareTabs: true });
  hubs.set(url, hub);
  return hub;
}

/**
 * Takes a subscription's URL apart.
 * @param {string} src
 */
function readSource(src) {
  const url = new URL(src, document.baseURI);
  /** @type {Selector[]} */
  const selectors = [];
  const options = { after: "", latest: false, interval: 0 };
  const others = new URLSearchParams();
  for (const [name, value] of url.searchParams) {
    if (name === "topic") selectors.push(value);
    else if (name === "match" || name === "match_exact") selectors.push(value === "*" ? value : { exact: value });
    else if (name === "match_urlpattern") selectors.push({ urlPattern: value });
    else if (name === "latest") options.latest = !/^(0|false|off|no)$/i.test(value);
    else if (name === "latest_interval") options.interval = Number(value);
    else if (cursorParameters.includes(name)) options.after = value;
    else others.append(name, value);
  }
  url.search = others.toString();
  return { hub: hubAt(url.href), selectors, options };
}

/** Defines <mercure-source>, which puts updates into the page through htmx or Turbo. */
export function defineElement() {
  if (customElements.get("mercure-source")) return;
  customElements.define("mercure-source", class extends HTMLElement {
    static observedAttributes = ["src"];
    /** @type {AbortController | undefined} set while it is in the document */
    #life;
    /** @type {string | null} the src that it follows, or last wrote */
    #src = null;

    connectedCallback() {
      this.#restart();
    }

    disconnectedCallback() {
      this.#life?.abort();
      this.#life = undefined;
    }

    // A morph has brought the page back to what the server says, with a new cursor.
    attributeChangedCallback() {
      if (this.#life && this.getAttribute("src") !== this.#src) this.#restart();
    }

    /** @param {boolean} loaded the page's scripts are known to have run */
    #restart(loaded = false) {
      this.#life?.abort();
      this.#life = new AbortController();
      this.#src = this.getAttribute("src");
      const { signal } = this.#life;
      if (loaded || document.readyState === "complete" || document.readyState === "interactive" && (libraries.htmx || libraries.Turbo)) {
        if (this.#src) this.#follow(this.#src, signal);
        return;
      }
      // Its target, or the library, may be yet to come.
      document.addEventListener("DOMContentLoaded", () => this.#restart(true), { signal });
      addEventListener("load", () => this.#restart(true), { signal });
    }

    /**
     * @param {string} src
     * @param {AbortSignal} signal
     */
    #follow(src, signal) {
      const { hub, selectors, options } = readSource(src);
      const showState = () => this.setAttribute("state", hub.state);
      /** @type {Subscription} */
      const subscription = hub.subscribe(selectors, update => {
        this.#keep(subscription.cursor);
        this.#render(update);
      }, {
        ...options,
        onReady: () => this.#keep(subscription.cursor),
        onGap: () => {
          if (!this.#announce("gap")) return;
          subscription.close();
          this.#refresh(signal);
        },
        onError: error => {
          hub.removeEventListener("statechange", showState);
          this.setAttribute("state", "closed");
          if (this.#announce("error", error)) report(error);
        },
      });
      whenAborted(signal, subscription.close);
      hub.addEventListener("statechange", showState, { signal });
      showState();
    }

    /**
     * Writes the cursor into src, so that a copy of the page goes on from what it shows.
     * @param {string} cursor
     */
    #keep(cursor) {
      const url = new URL(this.#src ?? "", document.baseURI);
      for (const name of cursorParameters) url.searchParams.delete(name);
      url.searchParams.set("lastEventID", cursor);
      this.#src = url.href;
      this.setAttribute("src", url.href);
    }

    /** @param {Update} update */
    #render(update) {
      const type = this.getAttribute("type");
      if (type && type !== update.type) return;
      if (!this.#announce("update", update)) return;
      const selector = this.getAttribute("target");
      if (selector) {
        const target = document.querySelector(selector);
        if (!target) throw new Error(`mercure: the page has no ${selector} for an update`);
        renderHtmx(this, target, update.data, this.getAttribute("swap") || "innerHTML");
      } else if (isTurboStream(update.data)) {
        renderTurbo(update.data);
      } else if (libraries.htmx) {
        renderHtmx(this, this, update.data, "none"); // what is out of band has its own target
      }
    }

    /** @param {AbortSignal} signal is aborted once the refresh has replaced this element, or its src */
    #refresh(signal) {
      let timer = setTimeout(async () => {
        await refreshPage(this).catch(report);
        // If it came to nothing, the old cursor brings the gap again.
        if (!signal.aborted) timer = setTimeout(() => this.#restart(), 8000);
      }, refreshDelay());
      whenAborted(signal, () => clearTimeout(timer));
    }

    /**
     * Dispatches an event, and reports whether to go on as usual.
     * @param {string} name
     * @param {unknown} [detail]
     */
    #announce(name, detail) {
      return this.dispatchEvent(new CustomEvent(`mercure-${name}`, { detail, bubbles: true, cancelable: true }));
    }
  });
}
