// These functions carry what the user has typed, and the focus, over to a region's new HTML.

/** @typedef {HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement} Field */
/** @typedef {boolean | string | string[] | FileList} FieldState */

const fieldSelector = "input:not([type=hidden], [type=submit], [type=button], [type=reset], [type=image]), textarea, select";

/**
 * Returns the interactive elements of a region, by a key that an element has in common with its new copy.
 * @param {Element} region
 */
function controlsOf(region) {
  /** @type {Map<string, Element>} */
  const controls = new Map();
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const control of [region, ...region.querySelectorAll("input, textarea, select, button, a[href], details, dialog, summary, [tabindex]")]) {
    const owner = control.closest("form, [id]"); // the action counts only if it tells more than the nearest id does
    const name = JSON.stringify([
      control.tagName, control.closest("[id]")?.getAttribute("id"), owner?.hasAttribute("id") || owner?.getAttribute("action"),
      ...["type", "name", "href"].map(attribute => control.getAttribute(attribute)),
      control.matches("[type=checkbox], [type=radio]") && control.getAttribute("value"),
    ]);
    const count = counts.get(name) ?? 0;
    counts.set(name, count + 1);
    controls.set(name + count, control);
  }
  return controls;
}

/**
 * @param {Field} field
 * @returns {FieldState}
 */
function stateOf(field) {
  if (field instanceof HTMLSelectElement) return [...field.selectedOptions].map(option => option.value);
  if (field instanceof HTMLTextAreaElement) return field.value;
  if (field.files?.length) return field.files;
  return field.type === "checkbox" || field.type === "radio" ? field.checked : field.value;
}

/**
 * Returns the state that the server's HTML gives a field.
 * @param {Field} field
 */
function defaultStateOf(field) {
  const form = document.createElement("form");
  const clone = /** @type {Field} */ (field.cloneNode(true));
  for (const name of ["form", "name", "id"]) clone.removeAttribute(name);
  form.append(clone);
  form.reset();
  return stateOf(clone);
}

/** @type {(a: FieldState, b: FieldState) => boolean} */
const isSameState = (a, b) => JSON.stringify(a) === JSON.stringify(b);

/**
 * @param {Field} field
 * @param {FieldState} state
 */
function setState(field, state) {
  if (isSameState(stateOf(field), state)) return;
  if (Array.isArray(state)) {
    for (const option of field.querySelectorAll("option")) option.selected = state.includes(option.value);
  } else if (typeof state === "string") {
    field.value = state;
  } else {
    Object.assign(field, typeof state === "boolean" ? { checked: state } : { files: state });
  }
}

/** @param {HTMLDialogElement} dialog */
function reopenModal(dialog) {
  const needsShowing = !dialog.matches(":modal");
  dialog.toggleAttribute("open", !needsShowing);
  if (needsShowing) dialog.showModal();
}

/**
 * Remembers the user's input in a region, and returns a function that puts it into the region's new HTML.
 * A field that the user has not changed gets the server's new value.
 * @param {Element} region
 * @returns {(region: Element) => void}
 */
export function saveUserInput(region) {
  /** @type {Map<string, (control: Element) => void>} */
  const restorers = new Map();
  let focusKey = "";
  const focused = /** @type {HTMLInputElement | null} */ (document.activeElement);
  const { selectionStart = null, selectionEnd = null, selectionDirection, scrollTop = 0 } = focused ?? {};
  for (const [key, control] of controlsOf(region)) {
    if (control === focused) focusKey = key;
    if (control instanceof HTMLDetailsElement) {
      const { open } = control;
      restorers.set(key, details => details.toggleAttribute("open", open));
    } else if (control.matches("dialog:modal")) { // only a script can have opened it, whereas the server may open and close others
      restorers.set(key, dialog => reopenModal(/** @type {HTMLDialogElement} */ (dialog)));
    } else if (control.matches(fieldSelector)) {
      const field = /** @type {Field} */ (control);
      const state = stateOf(field);
      if (!isSameState(state, defaultStateOf(field))) restorers.set(key, field => setState(/** @type {Field} */ (field), state));
    }
  }

  return region => {
    const controls = controlsOf(region);
    for (const [key, control] of controls) {
      const field = /** @type {Field} */ (control);
      if (!restorers.has(key) && field.matches(fieldSelector)) setState(field, defaultStateOf(field));
    }
    for (const [key, control] of controls) restorers.get(key)?.(control); // last, since a radio button unchecks others
    const target = /** @type {HTMLInputElement | undefined} */ (controls.get(focusKey));
    if (focusKey && !target) focused?.blur(); // a morph may have given its node to another row
    target?.focus({ preventScroll: true });
    if (!target || selectionStart === null) return;
    target.setSelectionRange(selectionStart, selectionEnd, selectionDirection ?? undefined);
    target.scrollTop = scrollTop;
  };
}

/** Resolves when the user is not partway through a character in an input method, which a swap would cut short. */
export const untilNotComposing = () => composition;

/** @type {Promise<unknown> | undefined} */
let composition;

/** Starts tracking the user's input method. */
export function trackComposition() {
  addEventListener("compositionstart", () => composition = new Promise(resolve => {
    addEventListener("compositionend", resolve, { capture: true, once: true });
    setTimeout(resolve, 3000); // some keyboards compose whole words, and may never end the last one
  }), true);
}
