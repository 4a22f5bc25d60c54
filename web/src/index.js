// The browser client of github.com/mercure/mercure (MIT). Its manual is docs/browser.md.
import { defineElement } from "./element.js";

export { cursorOf } from "./cursor.js";
export { connect } from "./hub.js";

if (globalThis.customElements) defineElement();
