/**
 * Changes a node into a copy, and keeps as many of its descendants as it can. Those keep their scroll positions,
 * listeners and playing media. It is used if the page has no library that swaps.
 * @param {ChildNode} node
 * @param {ChildNode} copy has the same nodeName, and is taken apart
 */
export function morph(node, copy) {
  if (node.isEqualNode(copy)) return;
  if (!(node instanceof Element && copy instanceof Element)) {
    node.nodeValue = copy.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!copy.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const attribute of [...copy.attributes]) {
    // Unlike setAttribute, this accepts every name that the parser does, such as "@click".
    if (node.getAttribute(attribute.name) !== attribute.value) node.setAttributeNode(/** @type {Attr} */ (attribute.cloneNode()));
  }
  morphChildren(node, copy);
}

/**
 * @param {Element} parent
 * @param {Element} copy
 */
function morphChildren(parent, copy) {
  // Not node.id, which in a form may be a field with that name.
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
  for (const child of [...unused.values()].flat()) child.remove();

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
