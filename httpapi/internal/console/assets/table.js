// A table that is refreshed in place.

import { h, keepingFocus, update } from './dom.js';

/** @import { Child } from './dom.js' */

/**
 * @template Row
 * @typedef {object} Column
 * @property {Child} title
 * @property {(row: Row) => Child|Child[]} cell
 * @property {'number'|'wide'} [kind]
 */

/** @template Row */
export class Table {
  #body = h('tbody');
  #note = h('p', { class: 'note', hidden: '' });
  /** @type {Map<string, HTMLTableRowElement>} */
  #rows = new Map();
  #columns;
  #key;
  #table;

  /** @param {string} label @param {(row: Row) => string} key @param {Column<Row>[]} columns */
  constructor(label, key, columns) {
    this.#columns = columns;
    this.#key = key;
    const titles = columns.map((c) => h('th', { scope: 'col', class: c.kind ?? '' }, c.title));
    this.#table = h('table', { 'aria-label': label, hidden: '' }, h('thead', {}, h('tr', {}, ...titles)), this.#body);
    this.element = h('div', { class: 'scroll' }, this.#table, this.#note);
  }

  /** @param {Row[]} rows @param {string} otherwise what to say if there are none */
  show(rows, otherwise) {
    const old = this.#rows;
    this.#rows = new Map(rows.map((row) => [this.#key(row), this.#refresh(old.get(this.#key(row)), row)]));
    keepingFocus(this.#body, () => {
      for (const [key, tr] of old) if (!this.#rows.has(key)) tr.remove();
      [...this.#rows.values()].forEach((tr, i) => {
        if (this.#body.rows[i] !== tr) this.#body.insertBefore(tr, this.#body.rows[i] ?? null);
      });
    });
    this.#table.hidden = rows.length === 0;
    this.#note.hidden = rows.length > 0;
    update(this.#note, otherwise);
  }

  /** @param {HTMLTableRowElement|undefined} tr @param {Row} row */
  #refresh(tr = h('tr'), row) {
    this.#columns.forEach((column, i) => {
      const td = tr.cells[i] ?? tr.appendChild(h('td', { class: column.kind ?? '' }));
      update(td, ...[column.cell(row)].flat());
    });
    return tr;
  }
}
