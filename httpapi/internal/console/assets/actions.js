// What an operator can do to a mailbox.

import * as api from './api.js';
import { ask, field } from './dialog.js';
import { h } from './dom.js';
import { counted } from './format.js';

/** @typedef {(name: string, changed: () => Promise<void>) => void} Action */

/** @type {Action} */
export function put(name, changed) {
  const body = h('textarea', { name: 'body', rows: '5', spellcheck: 'false' });
  const type = h('input', { name: 'content_type', placeholder: 'text/plain' });
  const delay = h('input', { name: 'delay', placeholder: '30s' });
  const headers = h('input', { name: 'headers', placeholder: '{"trace": "abc"}', spellcheck: 'false' });
  const fields = [field('Body', body), h('div', { class: 'pair' }, field('Content type', type), field('Delay', delay)), field('Headers, as JSON', headers)];
  ask({ title: 'Put a test message', verb: 'Put' }, fields, async () => {
    const receipt = await api.put(name, delay.value ? { delay: delay.value } : {}, { body: body.value, content_type: type.value, headers: headers.value });
    await changed();
    return `Put ${receipt.message_id}.`;
  });
}

/** @type {Action} */
export function purge(name, changed) {
  const warning = h('p', {}, 'Every message in ', h('b', { class: 'name' }, name), ' is deleted, leased and delayed ones too. This cannot be undone.');
  ask({ title: 'Purge the mailbox?', verb: 'Purge', danger: true }, [warning], async () => {
    const { purged } = await api.purge(name);
    await changed();
    return `Purged ${counted(purged, 'message')}.`;
  });
}

/** @type {Action} */
export function redrive(name, changed) {
  const warning = h('p', {}, 'The dead letters in ', h('b', { class: 'name' }, name), ' go back to the mailboxes they came from, to be delivered afresh.');
  ask({ title: 'Redrive dead letters?', verb: 'Redrive' }, [warning], async () => {
    const { redriven, left, reason } = await api.redrive(name);
    await changed();
    return `Sent back ${counted(redriven, 'message')}.${left > 0 ? ` Left ${counted(left, 'message')}: ${reason}.` : ''}`;
  });
}
