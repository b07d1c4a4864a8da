// The dialog that edits a mailbox's settings.

import * as api from './api.js';
import { ask, checkbox, field } from './dialog.js';
import { h } from './dom.js';

/**
 * Each kind of setting turns what was typed into JSON text. Numbers never pass through a double,
 * which would round them. Text that is not a number is sent as a string, for the agent to refuse.
 * @type {Record<'text'|'number'|'range', (typed: string) => string>}
 */
const toJSON = {
  text: (typed) => JSON.stringify(typed),
  number: (typed) => (/^-?\d+$/.test(typed) ? String(BigInt(typed)) : JSON.stringify(typed)),
  range: (typed) => `[${typed.split(/\s+to\s+/).map(toJSON.number).join(',')}]`,
};

/** @type {{name: keyof api.Settings, kind: keyof typeof toJSON, unset: string}[]} */
const editable = [
  { name: 'lease', kind: 'text', unset: '5m' },
  { name: 'delay', kind: 'text', unset: 'none' },
  { name: 'max_deliveries', kind: 'number', unset: 'no limit' },
  { name: 'dead_letter', kind: 'text', unset: 'none' },
  { name: 'max_messages', kind: 'number', unset: 'no limit' },
  { name: 'max_body_bytes', kind: 'number', unset: 'no limit' },
  { name: 'retention', kind: 'text', unset: 'for ever' },
  { name: 'delete_when_unused', kind: 'text', unset: 'never' },
  { name: 'idempotency_window', kind: 'text', unset: '5m' },
  { name: 'key_range', kind: 'range', unset: 'any, or as in 0 to 9' },
];

/** A setting as it is shown and typed, or "" if it is not set. @param {api.Settings} m @param {keyof api.Settings} name */
export function settingText(m, name) {
  if (name === 'key_range' && m.key_range) return `${JSON.stringify(m.key_range.min)} to ${JSON.stringify(m.key_range.max)}`;
  const value = m[name] ?? '';
  return typeof value === 'string' ? value : JSON.stringify(value);
}

/** The checkbox for `replicated`, which cannot be unset. @param {boolean} already */
export function replicatedCheckbox(already) {
  const box = checkbox('replicated', already, 'replicated: one mailbox for all agents. This cannot be undone.');
  box.input.disabled = already;
  return box;
}

/**
 * Sends only the settings that were changed, so that it undoes nobody else's change to the others.
 * @param {string} mailbox
 */
export async function editSettings(mailbox) {
  const current = await api.stats(mailbox);
  const rows = editable.map((setting) => ({
    ...setting,
    input: h('input', { name: setting.name, value: settingText(current, setting.name), placeholder: setting.unset, spellcheck: 'false', autocomplete: 'off' }),
  }));
  const dedup = checkbox('dedup', current.dedup, 'dedup: refuse a body that the mailbox holds already');
  const replicated = replicatedCheckbox(Boolean(current.replicated));
  ask({ title: 'Edit settings', verb: 'Save' }, [
    h('p', { class: 'faint' }, 'Write durations as 30s, 5m or 7d. An empty field clears its setting.'),
    h('div', { class: 'pair' }, ...rows.map(({ name, input }) => field(name, input))),
    dedup.label,
    replicated.label,
  ], async () => {
    const members = rows.filter(({ input }) => input.value !== input.defaultValue).map(({ name, kind, input }) => {
      const typed = input.value.trim();
      return `"${name}":${typed ? toJSON[kind](typed) : 'null'}`;
    });
    if (dedup.input.checked !== current.dedup) members.push(`"dedup":${dedup.input.checked}`);
    if (replicated.input.checked && !current.replicated) members.push('"replicated":true');
    if (members.length === 0) return 'Nothing was changed.';
    await api.configure(mailbox, `{${members.join(',')}}`);
    return 'Saved the settings.';
  });
}
