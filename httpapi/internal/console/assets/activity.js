// The figures and charts of one mailbox, or of all together.

import { Chart, windowMs } from './chart.js';
import { h, update } from './dom.js';
import { age, bytes, count } from './format.js';
import { tiles } from './widgets.js';

/** @import { Figures } from './api.js' */
/** @import { Point } from './chart.js' */

/** Over a shorter time than this, a rate is mostly noise. */
const shortestMs = 1000;

/** @param {Figures} figures */
export const oldest = (figures) => (figures.ready + figures.leased + figures.delayed > 0 ? age(figures.oldest_age_seconds) : '–');

/**
 * Events per second between two readings. A total starts again when its agent or mailbox does.
 * @param {number} before @param {number} after @param {number} ms
 */
const rate = (before, after, ms) => (Math.max(0, after - before) * 1000) / ms;

export class Activity {
  #tiles = h('dl', { class: 'card tiles' });
  #depthChart = new Chart('Depth', ['ready', 'leased', 'delayed']);
  #rateChart = new Chart('Per second', ['puts', 'takes', 'acks']);
  /** @type {Point[]} */
  #depths = [];
  /** @type {Point[]} */
  #rates = [];
  /** @type {{at: number, totals: Figures['totals']}|undefined} */
  #last;
  element = h('div', { class: 'stack', hidden: '' }, this.#tiles, h('div', { class: 'pair' }, this.#depthChart.element, this.#rateChart.element));

  /** @param {Figures} figures */
  add(figures) {
    const { ready, leased, delayed, totals } = figures, at = performance.now(), last = this.#last;
    const recent = (/** @type {Point} */ p) => at - p.at <= windowMs;
    this.#depths = [...this.#depths.filter(recent), { at, values: [ready, leased, delayed] }];
    this.#rates = this.#rates.filter(recent);
    if (!last || at - last.at >= shortestMs) {
      const kinds = /** @type {const} */ (['puts', 'takes', 'acks']);
      if (last) this.#rates.push({ at, values: kinds.map((kind) => rate(last.totals[kind], totals[kind], at - last.at)) });
      this.#last = { at, totals };
    }

    update(this.#tiles, ...tiles({
      Ready: count(ready), Leased: count(leased), Delayed: count(delayed), Waiters: count(figures.waiters),
      Oldest: oldest(figures), Size: bytes(figures.bytes),
    }));
    this.#depthChart.show(this.#depths);
    this.#rateChart.show(this.#rates);
    this.element.hidden = false;
  }
}
