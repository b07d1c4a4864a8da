// What an operator can do to a mailbox, or to one of its messages.

import * as api from './api.js';
import { ask, field } from './dialog.js';
import { h } from './dom.js';
import { count, counted } from './format.js';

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
    const sent = `Sent back ${counted(redriven, 'message')}${left > 0 ? `, and left ${count(left)}` : ''}`;
    return reason ? `${sent}: ${reason}.` : `${sent}.`;
  });
}

/** @param {string} name */
export function abandon(name) {
  const warning = h('p', {}, 'The mailbox ', h('b', { class: 'name' }, name), ' is deleted, with its messages, settings and topics. This cannot be undone.');
  ask({ title: 'Abandon the mailbox?', verb: 'Abandon', danger: true }, [warning], async () => {
    await api.abandon(name);
    location.hash = '#mailboxes';
    return `Abandoned ${name}.`;
  });
}

/** @typedef {(name: string, id: string, changed: () => Promise<void>) => void} MessageAction */

/** @type {MessageAction} */
export function removeMessage(name, id, changed) {
  const warning = h('p', {}, 'Message ', h('code', {}, id), ' is deleted from ', h('b', { class: 'name' }, name), ', even if a worker has it now. This cannot be undone.');
  ask({ title: 'Remove the message?', verb: 'Remove', danger: true }, [warning], async () => {
    await api.remove(id);
    await changed();
    return 'Removed 1 message.';
  });
}

/** @type {MessageAction} */
export function redriveMessage(name, id, changed) {
  const warning = h('p', {}, 'Message ', h('code', {}, id), ' goes back to the mailbox it came from, to be delivered afresh.');
  ask({ title: 'Redrive the message?', verb: 'Redrive' }, [warning], async () => {
    const { redriven, reason } = await api.redrive(name, id);
    await changed();
    if (redriven === 0) throw new Error(reason);
    return 'Sent back 1 message.';
  });
}
