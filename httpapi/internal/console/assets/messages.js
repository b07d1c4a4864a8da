// A mailbox's messages. They are peeked at only when asked for: bodies can be large, and a list that moves cannot be read.

import * as actions from './actions.js';
import * as api from './api.js';
import { showInfo } from './dialog.js';
import { h } from './dom.js';
import { body, bodySize, bytes, cause, count } from './format.js';
import { Table } from './table.js';
import { Pager, badge, button, card, figure, terms } from './widgets.js';

const pageSize = 10, previewBytes = 120, shownBytes = 96 * 1024;

/** @param {string} time */
const localTime = (time) => new Date(time).toLocaleString('sv');

/** A header that holds text, or "". Any producer can write these. @param {api.Message} message @param {string} name */
function textHeader(message, name) {
  const value = message.headers?.[name];
  return typeof value === 'string' ? value : '';
}

/** Where a dead letter came from and why it left, or "" for any other message. @param {api.Message} message */
function deadLetterCause(message) {
  const origin = textHeader(message, 'lyra-origin'), deliveries = Number(textHeader(message, 'lyra-deliveries'));
  const why = textHeader(message, 'lyra-error') || textHeader(message, 'lyra-reason');
  const attempts = deliveries > 1 ? ` after ${count(deliveries)} deliveries` : '';
  return origin && `From ${origin}${attempts}${why && `: ${why}`}`;
}

/** @param {api.Message} message */
function inspect(message) {
  const { body: base64, ...fields } = message;
  const { text, binary } = body(base64, shownBytes), size = bodySize(base64), why = deadLetterCause(message);
  showInfo('Message',
    why !== '' && h('p', { class: 'cause' }, why),
    h('dl', { class: 'terms' }, ...terms(Object.entries(fields).map(([name, value]) =>
      [name, h('code', {}, typeof value === 'string' ? value : JSON.stringify(value, null, 2))]))),
    h('h3', {}, `Body, ${bytes(size)}`, binary && ', in hexadecimal', size > shownBytes && `: the first ${bytes(shownBytes)}`),
    h('pre', { tabindex: '0' }, text));
}

/** @param {api.Message} message */
function bodyCell(message) {
  const why = deadLetterCause(message);
  return [h('code', { class: 'preview' }, body(message.body, previewBytes).text), why !== '' && h('div', { class: 'cause' }, why)];
}

/** @param {string} name @param {boolean} changeable whether messages may be removed and redriven */
export function messagesCard(name, changeable) {
  /** @type {api.Message[]} */
  let messages = [];
  let turn = 0;
  const pager = new Pager(load);
  // A button outlives the row from which it was made, so it looks its message up.
  const opener = (/** @type {string} */ id) => button(id, () => messages.filter((m) => m.message_id === id).forEach(inspect), 'link');
  const tools = (/** @type {api.Message} */ { message_id: id, state, headers }) => h('div', { class: 'row-tools' },
    state === 'ready' && Boolean(headers?.['lyra-origin']) && button('Redrive', () => actions.redriveMessage(name, id, load)),
    button('Remove', () => actions.removeMessage(name, id, load), 'danger'));
  /** @type {Table<api.Message>} */
  const table = new Table('Messages', (m) => m.message_id, [
    { title: 'ID', cell: (m) => opener(m.message_id) },
    { title: 'State', cell: (m) => [badge(m.state), m.due && h('div', { class: 'due' }, `until ${localTime(m.due)}`)] },
    { title: 'Body', kind: 'wide', cell: bodyCell },
    { title: 'Size', kind: 'number', cell: (m) => bytes(bodySize(m.body)) },
    { title: 'Deliveries', kind: 'number', cell: (m) => figure(m.deliveries ?? 0) },
    { title: 'Timestamp', kind: 'number', cell: (m) => m.timestamp && localTime(m.timestamp) },
    { title: h('span', { class: 'unseen' }, 'Actions'), cell: (m) => changeable && tools(m) },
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
