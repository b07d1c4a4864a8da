// The page of one mailbox.

import * as actions from './actions.js';
import { Activity } from './activity.js';
import * as api from './api.js';
import { h, update } from './dom.js';
import { age, cause, count } from './format.js';
import { copiesLine } from './holders.js';
import { flags } from './mailboxes.js';
import { messagesCard } from './messages.js';
import { editSettings, settingText } from './settings.js';
import { Table } from './table.js';
import { button, card, heading, mailboxLink, terms } from './widgets.js';

const shownItems = 20;

/** @param {number} total */
const beyond = (total) => total > shownItems && `and ${count(total - shownItems)} more`;

/** @param {api.Mailbox} m */
const settingsOf = (m) => terms([
  ['lease', m.lease],
  ['delay', m.delay],
  ['retention', m.retention],
  ['max_deliveries', settingText(m, 'max_deliveries')],
  ['dead_letter', m.dead_letter && mailboxLink(m.dead_letter)],
  ['max_messages', settingText(m, 'max_messages')],
  ['max_body_bytes', settingText(m, 'max_body_bytes')],
  ['key_range', settingText(m, 'key_range')],
  ['dedup', String(m.dedup)],
  ['paused', String(m.paused)],
  ['delete_when_unused', m.delete_when_unused],
  ['idempotency_window', m.idempotency_window],
  ['replicated', settingText(m, 'replicated')],
  ['topics', m.topics && h('div', {}, ...m.topics.slice(0, shownItems).map((t) => h('div', { class: 'name' }, t)), beyond(m.topics.length))],
]);

function waitersCard() {
  const more = h('span', { class: 'faint' });
  /** @type {Table<api.Waiter>} */
  const table = new Table('Waiters', (w) => w.client + w.since, [
    { title: 'Client', kind: 'wide', cell: (w) => w.client },
    { title: 'Kind', cell: (w) => (w.consumer ? 'consumer' : 'take') },
    { title: 'For', kind: 'number', cell: (w) => age((Date.now() - Date.parse(w.since)) / 1000) },
  ]);
  return {
    element: card('Waiters', [more], table.element),
    /** @param {api.Mailbox} m */
    async refresh(m) {
      try {
        const waiters = m.waiters > 0 ? await api.waiters(m.name) : [];
        table.show(waiters.slice(0, shownItems), 'Nobody is waiting for a message.');
        update(more, beyond(waiters.length));
      } catch (error) { // a user who may only put sees the rest of the page
        table.show([], cause(error));
      }
    },
  };
}

/** @param {string} name @returns {import('./widgets.js').View} */
export function mailboxView(name) {
  // Of the system's mailboxes, the agent lets an operator change only two.
  const own = !name.startsWith(':'), drainable = own || name === ':default' || name === ':undeliverable';
  const activity = new Activity(), messages = messagesCard(name, drainable), waiters = waitersCard(), copies = copiesLine();
  const settings = h('dl', { class: 'terms', id: 'settings' }), totals = h('dl', { class: 'terms' }), badges = h('span'), totalsTitle = h('span');
  let paused = false, peeked = false, replicated = false;
  const pause = button('Pause', async () => {
    paused = (await api.pause(name, !paused)).paused;
    return paused ? 'Paused. Puts go on; nothing is delivered.' : 'Resumed.';
  });
  const tools = h('div', { class: 'tools', hidden: '' },
    (own || name === ':default') && button('Put a message', () => actions.put(name, messages.reload), 'solid'),
    own && pause,
    drainable && button('Redrive', () => actions.redrive(name, messages.reload)),
    drainable && button('Purge', () => actions.purge(name, messages.reload), 'danger'),
    own && button('Abandon', () => actions.abandon(name), 'danger'));
  const contents = h('div', { class: 'stack', hidden: '' }, copies.element, activity.element, messages.element,
    h('div', { class: 'trio' }, card('Settings', [own && button('Edit', () => editSettings(name))], settings), card(totalsTitle, [], totals), waiters.element));
  const absence = h('p', { class: 'card note', hidden: '' });

  return {
    title: name,
    element: h('div', { class: 'stack' }, heading(h('span', {}, h('span', { class: 'name' }, name), badges), tools), absence, contents),
    async refresh() {
      let m;
      try {
        m = await api.stats(name);
      } catch (error) {
        if (!(error instanceof api.Refusal) || error.status >= 500) throw error;
        update(absence, error.message);
      }
      absence.hidden = Boolean(m);
      contents.hidden = tools.hidden = !m;
      if (!m) {
        peeked = false;
        return;
      }
      paused = m.paused;
      if (replicated !== Boolean(m.replicated)) peeked = false; // a conversion gives the messages new IDs
      replicated = Boolean(m.replicated);
      activity.add(m);
      update(pause, paused ? 'Resume' : 'Pause');
      update(badges, ...flags(m));
      update(settings, ...settingsOf(m));
      update(totalsTitle, m.replicated ? 'Since its leader changed' : 'Since the agent started');
      update(totals, ...terms(Object.entries(m.totals).map(([kind, n]) => [kind.replace('_', ' '), count(n)])));
      await Promise.all([waiters.refresh(m), copies.refresh(m), peeked || messages.reload()]);
      peeked = true;
    },
  };
}
