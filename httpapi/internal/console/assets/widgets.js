// The small parts that the pages share.

import { find, h, update } from './dom.js';
import { cause, count } from './format.js';

/** @import { Child } from './dom.js' */

/**
 * @typedef {object} View
 * @property {string} title
 * @property {HTMLElement} element
 * @property {() => Promise<void>} refresh is called every few seconds, and never twice at once
 */

/** Has the page refreshed now, ahead of its turn. */
export const refreshSoon = () => dispatchEvent(new Event('stale'));

/** @param {string} name */
export const mailboxHref = (name) => `#mailboxes?${new URLSearchParams({ name })}`;

/** @param {string} name @param {string} [text] */
export const mailboxLink = (name, text = name) => h('a', { href: mailboxHref(name), class: 'name' }, text);

/** @param {string} text @param {string} [tone] */
export const badge = (text, tone = text) => h('span', { class: 'badge', 'data-tone': tone }, text);

/** Zeros are faint, so that the eye finds the rest. @param {number} n */
export const figure = (n) => (n === 0 ? h('span', { class: 'faint' }, '0') : count(n));

/** @param {Child} title @param {Child[]} tools */
export const heading = (title, ...tools) =>
  h('div', { class: 'heading' }, h('h1', { tabindex: '-1' }, title), h('div', { class: 'tools' }, ...tools));

/** @param {Child} title @param {Child[]} tools @param {Child[]} contents */
export const card = (title, tools, ...contents) =>
  h('section', { class: 'card' }, h('header', {}, h('h2', {}, title), h('div', { class: 'tools' }, ...tools)), ...contents);

/** @param {string} title @param {string} text @param {string} commands */
export const emptyState = (title, text, commands) =>
  h('section', { class: 'card empty', hidden: '' }, h('h2', {}, title), h('p', {}, text), h('pre', { tabindex: '0' }, commands));

/** @param {[string, Child][]} pairs Those without a value are left out. */
export const terms = (pairs) => pairs.flatMap(([term, value]) => (value ? [h('dt', {}, term), h('dd', {}, value)] : []));

/** The contents of a row of large figures. @param {Record<string, string>} figures */
export const tiles = (figures) => Object.entries(figures).map(([name, value]) => h('div', {}, h('dt', {}, name), h('dd', {}, value)));

const toastMs = 8000;
let toastTimer = 0;

/** @param {string} text @param {'good'|'bad'} [tone] */
export function toast(text, tone = 'good') {
  const element = find('#toast');
  element.dataset.tone = tone;
  update(element, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => update(element), toastMs);
}

/**
 * A button that ignores clicks while its action runs, and tells how it went.
 * @param {string} label @param {() => Promise<string|void>|void} action @param {string} [kind]
 */
export function button(label, action, kind = '') {
  const element = h('button', { type: 'button', class: kind }, label);
  let busy = false;
  element.addEventListener('click', async () => {
    if (busy || element.ariaDisabled === 'true') return;
    busy = true;
    try {
      const outcome = await action();
      if (outcome) toast(outcome);
    } catch (error) {
      toast(cause(error), 'bad');
    }
    busy = false;
    refreshSoon();
  });
  return element;
}

/** Buttons that step through pages. Each page begins after a cursor, and the first after "". */
export class Pager {
  /** @type {string[]} */
  #cursors = [];
  #next = '';
  #back;
  #forth;

  /** @param {() => Promise<void>|void} [turned] */
  constructor(turned) {
    this.#back = button('Previous', () => {
      this.#cursors.pop();
      return turned?.();
    });
    this.#forth = button('Next', () => {
      this.#cursors.push(this.#next);
      this.offer('');
      return turned?.();
    });
    this.element = h('div', { class: 'tools', hidden: '' }, this.#back, this.#forth);
  }

  get page() { return this.#cursors.length; }

  /** @returns {Record<string, string>} */
  get query() {
    const after = this.#cursors.at(-1);
    return after ? { after } : {};
  }

  reset() { this.#cursors = []; }

  /** @param {string} next the cursor of the next page, or "" if this is the last */
  offer(next) {
    this.#next = next;
    // A button that was really disabled would drop the focus.
    this.#back.ariaDisabled = String(this.page === 0);
    this.#forth.ariaDisabled = String(!next);
    this.element.hidden = this.page === 0 && !next;
  }
}
