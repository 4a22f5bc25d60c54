/**
 * Changes a node into a copy, and keeps as many of its descendants as it can. Those keep their scroll positions,
 * listeners and playing media. It is used if the page has no library that swaps.
 * @param {ChildNode} node
 * @param {ChildNode} copy has the same nodeName, and is taken apart
 */
export function morph(node, copy) {
  if (node instanceof HTMLTemplateElement && copy instanceof HTMLTemplateElement) node.content.replaceChildren(copy.content);
  if (!(node instanceof Element && copy instanceof Element)) {
    if (node.nodeValue !== copy.nodeValue) node.nodeValue = copy.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    const isOpenModal = name === "open" && node.matches("dialog:modal");
    if (!copy.hasAttribute(name) && !isOpenModal) node.removeAttribute(name);
  }
  for (const name of copy.getAttributeNames()) {
    if (name === "nonce") continue; // the browser has hidden the old one, and the new one is for another reply
    // Unlike setAttribute, this accepts every name that the parser does, such as "@click".
    if (node.getAttribute(name) !== copy.getAttribute(name)) node.setAttributeNode(/** @type {Attr} */ (copy.getAttributeNode(name)?.cloneNode()));
  }
  morphChildren(node, copy);
}

/**
 * @param {Element} parent
 * @param {Element} copy
 */
function morphChildren(parent, copy) {
  // In a form, a field named "id" or "remove" hides the property of that name.
  /** @param {ChildNode} node */
  const kindOf = node => `${node.nodeName} ${node instanceof Element ? node.getAttribute("id") : ""}`;
  /** @type {Map<string, ChildNode[]>} the old children, last first */
  const unused = new Map();
  for (const child of [...parent.childNodes].reverse()) {
    const ofKind = unused.get(kindOf(child)) ?? [];
    unused.set(kindOf(child), ofKind);
    ofKind.push(child);
  }
  const pairs = [...copy.childNodes].map(wanted => ({ wanted, old: unused.get(kindOf(wanted))?.pop() }));
  for (const child of [...unused.values()].flat()) parent.removeChild(child);

  let next = parent.firstChild;
  for (const { wanted, old } of pairs) {
    // Text and comments give way, so that an element is moved only if the elements are in a new order.
    while (old instanceof Element && next && !(next instanceof Element)) {
      const text = next;
      next = text.nextSibling;
      text.remove();
    }
    if (old === next) next = old.nextSibling;
    else parent.insertBefore(old ?? wanted, next);
    if (old) morph(old, wanted);
  }
}
