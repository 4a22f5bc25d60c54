/** @import { Endpoint } from "./endpoint.js" */
/** @import { Renewer } from "./renewer.js" */
import { includesGrant } from "./renewer.js";

const maxHolds = 3; // in a row; after these, renewing evidently does not help

/**
 * What a RightsGuard can have its subscription do.
 * @typedef {object} Guarded
 * @property {() => void} mark remembers the present position
 * @property {() => void} rewind starts again from that position, or reports a gap if an update has been delivered since
 * @property {() => void} reopen goes on from the present position, in a new stream
 * @property {(reason: string) => void} reportLoss tells the page that it may miss private updates
 */

/**
 * A RightsGuard sees to it that a subscription is not silently left without private updates. The hub says whether a stream's
 * credentials cover the subscription, but if they do not, nobody can tell whether its topics are simply public. So the
 * guard has the credentials renewed once for the subscription, and again whenever a stream has less than those.
 *
 *   accepted      the subscription gets what fresh credentials would give it
 *   held          it ignores its stream, so that its position stays, until the renewal has finished
 *   provisional   renewals are rationed or failing, so it goes on for now, and is rewound if the next one brings more rights
 */
export class RightsGuard {
  /** @type {"accepted" | "held" | "provisional"} */
  state = "accepted";
  #endpoint;
  #renewer;
  #subscription;
  #renewalsBefore; // those that had started when the subscription was made or last accepted; any later one is fresh
  /** @type {string[] | undefined} the grant with which it was last accepted */
  #acceptedGrant;
  /** @type {string[]} the grant with which it became provisional */
  #provisionalGrant = [];
  #holds = 0;

  /**
   * @param {Endpoint} endpoint
   * @param {Renewer} renewer
   * @param {Guarded} subscription
   */
  constructor(endpoint, renewer, subscription) {
    this.#endpoint = endpoint;
    this.#renewer = renewer;
    this.#subscription = subscription;
    this.#renewalsBefore = endpoint.renewalsStarted;
  }

  /** Forgets the earlier streams, because the subscription has been closed, or has had a gap for a change of user. */
  reset() {
    this.#accept(undefined);
  }

  /**
   * Decides what to do with a stream that has just opened.
   * @param {string[] | undefined} grant
   * @param {boolean} granted the grant is known to cover the subscription
   */
  check(grant, granted) {
    if (this.state === "held") return;
    if (this.state === "provisional" && !includesGrant(this.#provisionalGrant, grant ?? [])) {
      this.#rewind();
    } else if (!grant || granted || this.#acceptedGrant && includesGrant(grant, this.#acceptedGrant)) {
      this.#accept(grant);
    } else {
      this.#checkDoubtful(grant);
    }
  }

  /** @param {string[]} grant which is not known to be enough */
  #checkDoubtful(grant) {
    const hasLostRights = this.#acceptedGrant !== undefined;
    const fresh = this.#freshRenewal();
    if (fresh && includesGrant(grant, fresh.grant)) {
      this.#accept(grant);
      if (hasLostRights && !fresh.certain) this.#subscription.reportLoss("its renewed cookie grants less than before");
    } else if (!this.#endpoint.canRenew) {
      this.#accept(grant);
      if (hasLostRights) this.#subscription.reportLoss("its cookie was replaced by one that grants less; grant the same on every page, or pass `renew` to connect");
    } else if (this.#holds === maxHolds) {
      this.#accept(grant);
      const reason = "renewing its credentials has no effect; check that the browser accepts the cookie";
      if (hasLostRights) this.#subscription.reportLoss(reason);
      else console.warn(`mercure: a subscription may get no private updates, because ${reason}`);
    } else if (this.state === "accepted") {
      const isUrgent = hasLostRights || fresh || this.#renewer.isDue;
      this.state = isUrgent && !this.#renewer.isFailing ? "held" : "provisional";
      if (this.state === "held") this.#holds++;
      this.#provisionalGrant = grant;
      this.#subscription.mark();
      this.#renewer.request(this.#onRenewed, grant);
    }
  }

  #onRenewed = () => {
    const fresh = this.#freshRenewal();
    if (this.state === "held") this.#rewind();
    else if (!fresh) this.#renewer.request(this.#onRenewed, this.#provisionalGrant);
    else if (fresh.grant.length === 0) this.#subscription.reopen(); // only a new stream can say what the credentials hold
    else if (includesGrant(this.#provisionalGrant, fresh.grant)) this.#accept(this.#provisionalGrant);
    else this.#rewind();
  };

  #freshRenewal() {
    const { renewal } = this.#endpoint;
    return renewal.number > this.#renewalsBefore ? renewal : undefined;
  }

  /** Has the subscription start again. It is checked again when its next stream opens. */
  #rewind() {
    this.state = "accepted";
    this.#renewer.cancel(this.#onRenewed);
    this.#subscription.rewind();
  }

  /** @param {string[] | undefined} grant */
  #accept(grant) {
    this.state = "accepted";
    this.#acceptedGrant = grant;
    this.#renewalsBefore = this.#endpoint.renewalsStarted;
    this.#holds = 0;
    this.#renewer.cancel(this.#onRenewed);
  }
}
