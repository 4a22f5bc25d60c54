// These functions work out what has answered in the hub's place, and what the likely cure is.

/** @import { Endpoint } from "./endpoint.js" */
import { Failure } from "./failure.js";

/** @param {Response} reply */
export const isFromHub = reply => reply.headers.has("Accept-Query");

/** @param {string} target */
const redirectFailure = target => new Failure(
  `the request was redirected to ${target}, probably to log in; log in again, or mount the hub outside the login middleware`,
  { status: 401, foreign: true });

/** @param {Response} reply */
function likelyCause({ status, ok }) {
  if (ok || status === 404 || status === 405) return "check that the hub is mounted at this URL, and that a development server passes the URL on";
  if (status >= 500) return "a proxy probably cannot reach the application";
  if (status >= 413 && status !== 429) return "the request is too large for a proxy; raise its limits, or let it pass the QUERY method";
  return "a proxy, a firewall or middleware has refused the request; have it let the hub's URL through";
}

/**
 * Returns the failure that a reply stands for.
 * @param {Response} reply
 */
export async function failureOfReply(reply) {
  const foreign = !isFromHub(reply);
  const type = reply.headers.get("Content-Type") ?? "";
  let reason = reply.ok ? `with the type ${type || "missing"}` : reply.statusText;
  if (!reply.ok && type.startsWith("text/plain")) reason = (await reply.text()).trim().slice(0, 1000);
  if (foreign && reply.redirected) return redirectFailure(reply.url.split("?")[0]);
  if (foreign) reason += ` (this reply is not from the hub: ${likelyCause(reply)})`;
  else if (reply.ok) reason = "the reply has no Mercure-Rights header; upgrade the hub to v0.2.0 or later, or have the proxy pass that header on";
  const header = reply.headers.get("Retry-After") ?? "";
  const wait = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return new Failure(`${reply.status} ${reason.trim()}`.trim(), { status: reply.status, retryAfter: Math.max(wait || 0, 0), foreign });
}

/**
 * Returns the failure for a request that fetch has rejected. A browser does not tell a page why, so this tries a few variations.
 * @param {unknown} thrown
 * @param {Endpoint} endpoint
 * @param {AbortSignal} signal
 */
export async function failureOfFetch(thrown, endpoint, signal) {
  /** @param {RequestInit} options */
  const probe = options => endpoint.probe({ signal, ...options }).catch(() => undefined);
  const unfollowed = await probe({ redirect: "manual" });
  if (unfollowed?.type === "opaqueredirect") return redirectFailure("another origin");
  const page = globalThis.location?.origin;
  if (unfollowed || !page || new URL(endpoint.url).origin === page) return Failure.from(thrown);

  const needsNoCookies = endpoint.credentials === "include" && await probe({ credentials: "omit" }) && !await probe({});
  if (needsNoCookies) {
    const message = `the hub lets ${page} in only without cookies; for private updates, name that origin in WithOrigins`;
    if (endpoint.stopSendingCookies()) console.warn(`mercure: ${message}`);
    return new Failure(`${message}, or else pass credentials: "omit"`);
  }
  if (await probe({ mode: "no-cors", headers: {} }) && !await probe({})) {
    return new Failure(`the reply has no CORS headers for ${page}; name that origin in WithOrigins, or check whether a proxy is answering for the hub`);
  }
  return Failure.from(thrown);
}
