// Building the page. A string only ever becomes a text node or an attribute.

/** @typedef {Node|string|false|undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Record<string, string>} [attributes] @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {keyof SVGElementTagNameMap} tag @param {Record<string, string>} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/**
 * @template {Element} E
 * @param {E} element @param {Record<string, string>} attributes @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child !== false && child !== undefined));
  return element;
}

/**
 * Gives an element new contents. Those that have not changed stay as they are,
 * so that a refresh disturbs neither the focus nor a selection.
 * @param {Element} element @param {Child[]} children
 */
export function update(element, ...children) {
  const fresh = [...h('div', {}, ...children).childNodes];
  keepingFocus(element, () => {
    fresh.forEach((node, i) => {
      const old = element.childNodes[i];
      if (!old) element.append(node);
      else if (!old.isEqualNode(node)) old.replaceWith(node);
    });
    while (element.childNodes.length > fresh.length) element.lastChild?.remove();
  });
}

/**
 * Runs a change that may move or replace the focused element.
 * @param {Element} within @param {() => void} change
 */
export function keepingFocus(within, change) {
  const focused = document.activeElement;
  const inside = within.contains(focused);
  change();
  if (!inside || document.activeElement === focused) return;
  const successor = focused?.isConnected ? focused : within.querySelector('a, button');
  if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
}

/** @param {string} selector */
export function find(selector) {
  const element = document.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}
