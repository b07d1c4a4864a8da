// A mailbox's messages. They are peeked at only when asked for: bodies can be large, and a list that moves cannot be read.

import * as api from './api.js';
import { tell } from './dialog.js';
import { h } from './dom.js';
import { body, bodySize, bytes, cause } from './format.js';
import { Table } from './table.js';
import { Pager, badge, button, card, figure, terms } from './widgets.js';

const pageSize = 10, previewBytes = 120, shownBytes = 96 * 1024;

/** @param {api.Message} message */
function inspect(message) {
  const { body: base64, ...fields } = message;
  const { text, binary } = body(base64, shownBytes), size = bodySize(base64);
  tell('Message',
    h('dl', { class: 'terms' }, ...terms(Object.entries(fields).map(([name, value]) =>
      [name, h('code', {}, typeof value === 'string' ? value : JSON.stringify(value, null, 2))]))),
    h('h3', {}, `Body, ${bytes(size)}`, binary && ', in hexadecimal', size > shownBytes && `: the first ${bytes(shownBytes)}`),
    h('pre', { tabindex: '0' }, text));
}

/** @param {string} name */
export function messagesCard(name) {
  /** @type {api.Message[]} */
  let messages = [];
  let turn = 0;
  const pager = new Pager(load);
  // A button outlives the row from which it was made, so it looks its message up.
  const opener = (/** @type {string} */ id) => button(id, () => messages.filter((m) => m.message_id === id).forEach(inspect), 'link');
  /** @type {Table<api.Message>} */
  const table = new Table('Messages', (m) => m.message_id, [
    { title: 'ID', cell: (m) => opener(m.message_id) },
    { title: 'State', cell: (m) => badge(m.state) },
    { title: 'Body', kind: 'wide', cell: (m) => h('code', { class: 'preview' }, body(m.body, previewBytes).text) },
    { title: 'Size', kind: 'number', cell: (m) => bytes(bodySize(m.body)) },
    { title: 'Deliveries', kind: 'number', cell: (m) => figure(m.deliveries ?? 0) },
    { title: 'Timestamp', kind: 'number', cell: (m) => m.timestamp && new Date(m.timestamp).toLocaleString('sv') },
  ]);

  async function load() {
    const mine = ++turn;
    try {
      const found = await api.peek(name, { max: String(pageSize), ...pager.query });
      // Large bodies cut a page short, so only a look beyond a page tells whether it is the last.
      const after = found.at(-1)?.message_id ?? '';
      const more = after && (await api.peek(name, { max: '1', after })).length > 0;
      if (mine !== turn) return;
      table.show((messages = found), pager.page > 0 ? 'No more messages.' : 'No messages.');
      pager.offer(more ? after : '');
    } catch (error) {
      if (mine === turn) table.show([], cause(error));
    }
  }

  function reload() {
    pager.reset();
    return load();
  }

  return { element: card('Messages', [pager.element, button('Peek again', reload)], table.element), reload };
}
