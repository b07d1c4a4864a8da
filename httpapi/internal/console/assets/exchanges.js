// The exchanges, from the Keuss API.

import * as api from './api.js';
import { h } from './dom.js';
import { counted } from './format.js';
import { Table } from './table.js';
import { badge, button, emptyState, heading, mailboxLink } from './widgets.js';

/** @param {api.Queue} queue */
const queueLink = ({ ns, q }) => mailboxLink(ns === 'default' ? q : `${ns}/${q}`);

/** @param {api.Queue} queue */
const destination = (queue) => h('div', { class: 'route' }, queueLink(queue), queue.selector ? h('code', {}, queue.selector) : undefined);

/** @param {api.Exchange} x */
function trouble({ selector_failures: failures, last_error: error }) {
  const parts = [failures && counted(failures, 'selector failure'), error && `last error: ${error}`].filter(Boolean);
  return parts.length > 0 && h('p', { class: 'route problem' }, parts.join('; '));
}

/** @returns {import('./widgets.js').View} */
export function exchangesView() {
  /** @type {Table<[string, api.Exchange]>} */
  const table = new Table('Exchanges', ([id]) => id, [
    { title: 'Exchange', cell: ([id]) => h('b', { class: 'name' }, id) },
    { title: 'State', cell: ([, x]) => badge(x.stopped ? 'stopped' : 'running') },
    { title: 'Source', cell: ([, x]) => queueLink(x.src) },
    { title: 'Destinations and selectors', kind: 'wide', cell: ([, x]) => [...x.dst.map(destination), trouble(x)] },
    { title: 'Action', kind: 'number', cell: ([id, x]) => button(x.stopped ? 'Start' : 'Stop', () => api.switchExchange(id, x.stopped ? 'start' : 'stop')) },
  ]);
  const listing = h('section', { class: 'card', hidden: '' }, table.element);
  const welcome = emptyState('No exchanges', 'An exchange moves each message from one mailbox to the destinations whose selectors accept it:',
    `curl -X PUT ${api.address('x/fanout')} -H 'Content-Type: application/json' -d '{\n` +
    '  "src": {"ns": "default", "queue": "orders"},\n' +
    `  "dst": [{"ns": "default", "queue": "billing"}, {"ns": "default", "queue": "audit"}]\n}'`);
  return {
    title: 'Exchanges',
    element: h('div', { class: 'stack' }, heading('Exchanges'), welcome, listing),
    async refresh() {
      const all = Object.entries(await api.exchanges());
      welcome.hidden = all.length > 0;
      listing.hidden = all.length === 0;
      table.show(all, '');
    },
  };
}
