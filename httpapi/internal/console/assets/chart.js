// A chart of the last few minutes.

import { h, svg, update } from './dom.js';
import { age, compact } from './format.js';

/** @typedef {{at: number, values: number[]}} Point A time in milliseconds, and a value for each series. */

export const windowMs = 5 * 60_000;

/** The chart starts narrow and widens as it fills. */
const spansMs = [30_000, 60_000, 120_000, windowMs];

/** The least of 2, 4, 6, 10, 20, … that is no less than n, so that its half is round too. @param {number} n */
function ceiling(n) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(n, 1)));
  return unit * ([2, 4, 6].find((step) => step * unit >= n) ?? 10);
}

export class Chart {
  #legend = h('div', { class: 'legend' });
  #scale = h('div', { class: 'scale', 'aria-hidden': 'true' });
  #times = h('div', { class: 'times', 'aria-hidden': 'true' });
  #plot = svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img' });
  #series;

  /** @param {string} title @param {string[]} series */
  constructor(title, series) {
    this.#series = series;
    this.element = h('section', { class: 'card' },
      h('header', {}, h('h2', {}, title), this.#legend), h('div', { class: 'chart' }, this.#scale, this.#plot, this.#times));
  }

  /** @param {Point[]} points oldest first */
  show(points) {
    const last = points.at(-1), now = last?.at ?? 0;
    const span = spansMs.find((ms) => ms >= now - (points[0]?.at ?? 0)) ?? windowMs;
    const peak = Math.max(0, ...points.flatMap((p) => p.values)), top = ceiling(peak);
    const x = (/** @type {Point|undefined} */ p) => (100 - (100 * (now - (p?.at ?? now))) / span).toFixed(2);
    const lines = this.#series.map((name, i) => {
      const line = points.map((p) => `${x(p)},${(100 - (100 * (p.values[i] ?? 0)) / top).toFixed(2)}`).join(' ');
      return svg('g', { 'data-tone': name },
        i === 0 && svg('polygon', { points: `${x(points[0])},100 ${line} 100,100` }), svg('polyline', { points: points.length === 1 ? `${line} ${line}` : line })); // one point alone draws nothing
    });
    update(this.#plot, svg('path', { d: 'M0 0H100M0 50H100M0 100H100' }), ...lines.reverse());
    this.#plot.ariaLabel = `${this.#series.join(', ')} over the last ${age(span / 1000)}, peaking at ${compact(peak)}`;
    update(this.#scale, ...[top, top / 2, 0].map((n) => h('span', {}, compact(n))));
    update(this.#times, h('span', {}, span < 60_000 ? `${span / 1000} s ago` : `${span / 60_000} min ago`), h('span', {}, 'now'));
    update(this.#legend, ...this.#series.map((name, i) =>
      h('span', { 'data-tone': name }, `${name} `, h('b', {}, last ? compact(last.values[i] ?? 0) : '–'))));
  }
}
