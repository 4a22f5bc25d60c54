/** @import { Hub, Selector, SubscribeOptions, Subscription, Update } from "../types.js" */
import { reportUncaught } from "./failure.js";
import { Connection } from "./hub.js";
import { followRegion } from "./live_region.js";
import { refreshAfterGap } from "./refresh.js";
import { fetchPage, regionOf } from "./region.js";
import { libraries, renderUpdate } from "./render.js";
import { whenAborted } from "./signals.js";
import { parseSource, withCursor } from "./source_url.js";
import { trackComposition } from "./user_input.js";

// Libraries take a preserved element out of the document and put it back. It keeps its subscription for this many milliseconds.
const moveTime = 100;

/** @type {Map<string, Hub>} the hubs by URL, so that all elements use one connection per hub */
const hubs = new Map();

/** @param {string} url */
function hubAt(url) {
  // The handler that set the cookie when the page was loaded sets it again when the page is fetched.
  async function renew() {
    const reply = await fetchPage();
    await reply.body?.cancel();
    return reply;
  }
  const hub = hubs.get(url) ?? new Connection({ url, renew, shareTabs: true }, true);
  hubs.set(url, hub);
  return hub;
}

/** Defines <mercure-source>, which puts updates into the page through htmx or Turbo. */
export function defineElement() {
  if (customElements.get("mercure-source")) return;
  trackComposition();
  customElements.define("mercure-source", class extends HTMLElement {
    static observedAttributes = ["src", "state", "refetch", "refresh", "type", "target"];
    /** @type {AbortController | undefined} ends what the element is doing: waiting for the page, subscribing or refreshing */
    #controller;
    /** @type {string | null} the src that the element subscribed to, or last wrote itself */
    #src = null;
    #state = "";

    connectedCallback() {
      if (!this.#controller || this.getAttribute("src") !== this.#src) this.#restart();
    }

    disconnectedCallback() {
      setTimeout(() => this.#stopIfRemoved(), moveTime);
    }

    // A morph resets the attributes to those of the server's HTML, which has a new cursor and no state. It may
    // also turn the element into its sibling, one attribute at a time.
    /** @type {(name: string, old: string | null, value: string | null) => void} */
    attributeChangedCallback(name, old, value) {
      if (!this.#controller) return;
      const affectsRegion = name === "refetch" || name !== "src" && name !== "state" && this.hasAttribute("refetch");
      if (affectsRegion && old !== value || this.getAttribute("src") !== this.#src) this.#restart();
      this.#showState(this.#state);
    }

    /** Reports whether the element has left the document, and if so stops it. */
    #stopIfRemoved() {
      if (this.isConnected) return false;
      this.#controller?.abort();
      this.#controller = undefined;
      return true;
    }

    /** @param {string} state */
    #showState(state) {
      this.#state = state;
      if (state && this.getAttribute("state") !== state) this.setAttribute("state", state);
    }

    /** @param {boolean} loaded whether the page is known to be complete */
    #restart(loaded = false) {
      this.#controller?.abort();
      this.#controller = new AbortController();
      this.#src = this.getAttribute("src");
      const { signal } = this.#controller;
      const hasLibrary = libraries.htmx || libraries.Turbo;
      if (document.documentElement.hasAttribute("data-turbo-preview")) {
        // This is a cached copy, which Turbo shows while it loads the page. A gap would cancel that load.
        document.addEventListener("turbo:load", () => this.#restart(true), { signal });
      } else if (loaded || document.readyState === "complete" || document.readyState === "interactive" && hasLibrary) {
        if (this.#src) this.#subscribe(this.#src, signal);
      } else {
        // The target element, htmx or Turbo may not have been loaded yet.
        document.addEventListener("DOMContentLoaded", () => this.#restart(true), { signal });
        addEventListener("load", () => this.#restart(true), { signal });
      }
    }

    /**
     * @param {string} src
     * @param {AbortSignal} signal
     */
    #subscribe(src, signal) {
      const { hubURL, selectors, options } = parseSource(src);
      const hub = hubAt(hubURL);
      /** @param {unknown} error */
      const onRefused = error => {
        stopFollowing();
        this.#showState("closed");
        this.#reportError(error);
      };
      if (this.hasAttribute("refetch")) {
        queueMicrotask(() => { // when a morph has set all the attributes
          if (!signal.aborted && !regionOf(this)) this.#reportError(new Error(`mercure: the page has no region ${this.getAttribute("refresh")} to refetch`));
        });
        const accepts = (/** @type {Update | undefined} */ update) => update ? this.#accepts(update) : this.#dispatch("gap");
        followRegion({ element: this, accepts, onError: error => this.#reportError(error), onRefused }, hub, selectors, options.after, signal);
      } else {
        this.#renderUpdates(hub, selectors, { ...options, onError: onRefused }, signal);
      }
      const stopFollowing = this.#followState(hub, signal);
    }

    /**
     * @param {Hub} hub
     * @param {Selector[]} selectors
     * @param {SubscribeOptions} options
     * @param {AbortSignal} signal
     */
    #renderUpdates(hub, selectors, options, signal) {
      let hasGap = false; // from then on src keeps its cursor, so that a cached copy of the page has the gap too
      const saveCursor = () => hasGap || this.#saveCursor(subscription.cursor);
      /** @type {Subscription} */
      const subscription = hub.subscribe(selectors, update => {
        if (this.#stopIfRemoved()) return;
        saveCursor();
        this.#render(update);
      }, {
        ...options,
        onReady: saveCursor,
        onGap: () => {
          if (hasGap || this.#stopIfRemoved() || !this.#dispatch("gap")) return;
          hasGap = true;
          this.#refresh(subscription, signal);
        },
      });
      whenAborted(signal, subscription.close);
    }

    /**
     * Shows the hub's state until the signal is aborted, or the returned function is called.
     * @param {Hub} hub
     * @param {AbortSignal} signal
     */
    #followState(hub, signal) {
      let unauthorized = 0; // consecutive failures with the status 401
      const onChange = () => {
        this.#showState(hub.state);
        unauthorized = hub.error?.status === 401 ? unauthorized + 1 : 0;
        // The first is an expired cookie. If fetching the page has not cured that, the user has been logged out.
        if (unauthorized === 2) this.#dispatch("error", hub.error);
      };
      hub.addEventListener("statechange", onChange, { signal });
      onChange();
      return () => hub.removeEventListener("statechange", onChange);
    }

    /**
     * Writes the cursor into src, so that a cached copy of the page resumes after the last update that it shows.
     * @param {string} cursor
     */
    #saveCursor(cursor) {
      this.#src = withCursor(this.#src ?? "", cursor);
      this.setAttribute("src", this.#src);
    }

    /** @param {Update} update */
    #accepts(update) {
      const type = this.getAttribute("type");
      return (!type || type === update.type) && this.#dispatch("update", update);
    }

    /** @param {Update} update */
    async #render(update) {
      if (!this.#accepts(update)) return;
      try {
        await renderUpdate(this, update.data);
      } catch (error) {
        this.#reportError(error);
      }
    }

    /**
     * Refreshes the page after a gap. The subscription goes on until that starts, so a preserved element
     * does not resume from before updates that the refreshed page shows.
     * @param {Subscription} subscription
     * @param {AbortSignal} signal is aborted if the refresh replaces this element, or its src
     */
    async #refresh(subscription, signal) {
      while (!signal.aborted) {
        const refreshed = await refreshAfterGap(this, subscription.close).catch(error => this.#reportError(error));
        if (signal.aborted || this.#stopIfRemoved()) return;
        if (refreshed) { // but this element was preserved
          this.#saveCursor(subscription.cursor);
          this.#restart();
        }
      }
    }

    /** @param {unknown} error */
    #reportError(error) {
      if (this.#dispatch("error", error)) reportUncaught(error);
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
