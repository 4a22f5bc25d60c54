/** @import { Hub, Selector, Subscription, Update } from "../types.js" */
import { reportUncaught } from "./failure.js";
import { connect } from "./hub.js";
import { fetchPage, refreshDelay, refreshPage } from "./refresh.js";
import { isTurboStream, libraries, renderHtmx, renderTurbo } from "./render.js";
import { whenAborted } from "./signals.js";

const cursorParameters = ["Last-Event-ID", "lastEventID", "lastEventId", "last_event_id"];

/** @type {Map<string, Hub>} the hubs by URL, so that all elements use one connection per hub */
const hubs = new Map();

/** @param {string} url */
function hubAt(url) {
  // The handler that set the cookie when the page was loaded sets it again when the page is fetched.
  const renew = () => fetchPage().then(reply => reply.body?.cancel());
  const hub = hubs.get(url) ?? connect({ url, renew, shareTabs: true });
  hubs.set(url, hub);
  return hub;
}

/**
 * Splits a subscription's URL into its hub, selectors and options.
 * @param {string} src
 */
function parseSource(src) {
  const url = new URL(src, document.baseURI);
  /** @type {Selector[]} */
  const selectors = [];
  const options = { after: "", latest: false, interval: 0 };
  const otherParameters = new URLSearchParams();
  for (const [name, value] of url.searchParams) {
    if (name === "topic") selectors.push(value);
    else if (name === "match" || name === "match_exact") selectors.push(value === "*" ? value : { exact: value });
    else if (name === "match_urlpattern") selectors.push({ urlPattern: value });
    else if (name === "latest") options.latest = !/^(0|false|off|no)$/i.test(value);
    else if (name === "latest_interval") options.interval = Number(value);
    else if (cursorParameters.includes(name)) options.after = value;
    else otherParameters.append(name, value);
  }
  url.search = otherParameters.toString();
  return { hub: hubAt(url.href), selectors, options };
}

/** Defines <mercure-source>, which puts updates into the page through htmx or Turbo. */
export function defineElement() {
  if (customElements.get("mercure-source")) return;
  customElements.define("mercure-source", class extends HTMLElement {
    static observedAttributes = ["src"];
    /** @type {AbortController | undefined} ends the current subscription; set while the element is in the document */
    #controller;
    /** @type {string | null} the src that the element subscribed to, or last wrote itself */
    #src = null;

    connectedCallback() {
      this.#restart();
    }

    disconnectedCallback() {
      this.#controller?.abort();
      this.#controller = undefined;
    }

    // The src changes when a DOM morph resets the page to the server's HTML, which has a new cursor.
    attributeChangedCallback() {
      if (this.#controller && this.getAttribute("src") !== this.#src) this.#restart();
    }

    /** @param {boolean} loaded whether the page's scripts are known to have run */
    #restart(loaded = false) {
      this.#controller?.abort();
      this.#controller = new AbortController();
      this.#src = this.getAttribute("src");
      const { signal } = this.#controller;
      if (loaded || document.readyState === "complete" ||
          document.readyState === "interactive" && (libraries.htmx || libraries.Turbo)) {
        if (this.#src) this.#subscribe(this.#src, signal);
        return;
      }
      // The target element, htmx or Turbo may not have been loaded yet.
      document.addEventListener("DOMContentLoaded", () => this.#restart(true), { signal });
      addEventListener("load", () => this.#restart(true), { signal });
    }

    /**
     * @param {string} src
     * @param {AbortSignal} signal
     */
    #subscribe(src, signal) {
      const { hub, selectors, options } = parseSource(src);
      const showState = () => this.setAttribute("state", hub.state);
      /** @type {Subscription} */
      const subscription = hub.subscribe(selectors, update => {
        this.#saveCursor(subscription.cursor);
        this.#render(update);
      }, {
        ...options,
        onReady: () => this.#saveCursor(subscription.cursor),
        onGap: () => {
          if (!this.#dispatch("gap")) return;
          subscription.close();
          this.#refresh(signal);
        },
        onError: error => {
          hub.removeEventListener("statechange", showState);
          this.setAttribute("state", "closed");
          if (this.#dispatch("error", error)) reportUncaught(error);
        },
      });
      whenAborted(signal, subscription.close);
      hub.addEventListener("statechange", showState, { signal });
      showState();
    }

    /**
     * Writes the cursor into src, so that a cached copy of the page resumes after the last update that it shows.
     * @param {string} cursor
     */
    #saveCursor(cursor) {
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
      if (!this.#dispatch("update", update)) return;
      const selector = this.getAttribute("target");
      if (selector) {
        const target = document.querySelector(selector);
        if (!target) throw new Error(`mercure: the page has no ${selector} for an update`);
        renderHtmx(this, target, update.data, this.getAttribute("swap") || "innerHTML");
      } else if (isTurboStream(update.data)) {
        renderTurbo(update.data);
      } else if (libraries.htmx) {
        renderHtmx(this, this, update.data, "none"); // out-of-band swaps name their own targets
      }
    }

    /** @param {AbortSignal} signal is aborted once the refresh has replaced this element, or its src */
    #refresh(signal) {
      let timer = setTimeout(async () => {
        await refreshPage(this).catch(reportUncaught);
        // If the refresh had no effect, subscribing with the old cursor reports the gap again.
        if (!signal.aborted) timer = setTimeout(() => this.#restart(), 8000);
      }, refreshDelay());
      whenAborted(signal, () => clearTimeout(timer));
    }

    /**
     * Dispatches an event, and returns false if a listener prevented the default action.
     * @param {string} name
     * @param {unknown} [detail]
     */
    #dispatch(name, detail) {
      return this.dispatchEvent(new CustomEvent(`mercure-${name}`, { detail, bubbles: true, cancelable: true }));
    }
  });
}
