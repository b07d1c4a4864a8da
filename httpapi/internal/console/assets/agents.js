// The agents of the cluster, and what waits here for each.

import { oldest } from './activity.js';
import * as api from './api.js';
import { h, update } from './dom.js';
import { bytes, count } from './format.js';
import { Table } from './table.js';
import { badge, card, emptyState, figure, heading, mailboxLink } from './widgets.js';

const outboxPrefix = ':outbox/', shownOutboxes = 100;

/** An outbox is named :outbox/<agent's identity>/<mailbox>. @param {api.Mailbox} outbox */
function addressee(outbox) {
  const [, identity = '', ...mailbox] = outbox.name.split('/');
  return { identity, mailbox: mailbox.join('/') };
}

/** @returns {import('./widgets.js').View} */
export function agentsView() {
  /** @type {api.Agent[]} */
  let agents = [];
  const agentName = (/** @type {string} */ identity) => agents.find((a) => a.id === identity)?.name ?? identity;
  /** @type {Table<api.Agent>} */
  const members = new Table('Agents', (a) => a.id, [
    { title: 'Agent', kind: 'wide', cell: (a) => [h('b', { class: 'name' }, a.name), a.self && badge('this agent')] },
    { title: 'State', cell: (a) => badge(a.state) },
    { title: 'Address', cell: (a) => a.address || '–' },
    { title: 'Mailboxes', kind: 'number', cell: (a) => figure(a.mailboxes) },
    { title: 'Outbox', kind: 'number', cell: (a) => (a.self ? '–' : figure(a.outbox)) },
  ]);
  /** @type {Table<api.Mailbox>} */
  const outboxes = new Table('Outboxes', (m) => m.name, [
    { title: 'For mailbox', kind: 'wide', cell: (m) => mailboxLink(m.name, addressee(m).mailbox) },
    { title: 'On agent', cell: (m) => h('span', { class: 'name' }, agentName(addressee(m).identity)) },
    { title: 'Waiting', kind: 'number', cell: (m) => figure(m.ready + m.leased + m.delayed) },
    { title: 'Oldest', kind: 'number', cell: oldest },
    { title: 'Size', kind: 'number', cell: (m) => bytes(m.bytes) },
  ]);
  const summary = h('span', { class: 'faint' });
  const alone = emptyState('This agent is on its own', 'Give each agent the same secret, and the address of any other. A put then finds its mailbox on any of them.',
    'lyrad -cluster-key-file cluster.key -join other-host:8476');
  return {
    title: 'Agents',
    element: h('div', { class: 'stack' }, heading('Agents'), h('section', { class: 'card' }, members.element), card('Outboxes', [summary], outboxes.element), alone),
    async refresh() {
      const [known, page] = await Promise.all([api.agents(), api.list({ system: '1', contains: outboxPrefix, sort: 'oldest', limit: String(shownOutboxes) })]);
      members.show((agents = known), '');
      outboxes.show(page.mailboxes.filter((m) => m.name.startsWith(outboxPrefix)),
        agents.some((a) => a.outbox > 0) ? 'Only administrators see outboxes.' : 'No message is waiting for another agent.');
      update(summary, page.total > shownOutboxes && `The ${shownOutboxes} oldest of ${count(page.total)}`);
      alone.hidden = agents.length > 1;
    },
  };
}
