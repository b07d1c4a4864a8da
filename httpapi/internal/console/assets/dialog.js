// Modal dialogs. The browser traps the focus, closes them on Escape, and gives the focus back.

import { h, update } from './dom.js';
import { cause } from './format.js';
import { button, refreshSoon, toast } from './widgets.js';

/** @import { Child } from './dom.js' */

/** @param {string} title @param {Child[]} contents */
function open(title, ...contents) {
  const dialog = h('dialog', { 'aria-label': title }, h('h2', {}, title), ...contents);
  dialog.addEventListener('close', () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** @param {string} title @param {Child[]} contents */
export function showInfo(title, ...contents) {
  const dialog = open(title, ...contents, h('footer', {}, button('Close', () => dialog.close())));
}

/**
 * Asks before an action. If that fails, the dialog stays, with what was typed and the cause.
 * @param {{title: string, verb: string, danger?: boolean}} wording
 * @param {Child[]} contents
 * @param {() => Promise<string>} action
 */
export function ask({ title, verb, danger }, contents, action) {
  const problem = h('p', { class: 'problem', role: 'alert' });
  // Cancel comes first, so that it has the focus in a dialog without fields.
  const buttons = h('footer', {}, button('Cancel', () => dialog.close()), h('button', { class: danger ? 'danger solid' : 'solid' }, verb));
  const form = h('form', {}, ...contents, problem, buttons);
  const dialog = open(title, form);
  let busy = false;
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    try {
      toast(await action());
      dialog.close();
      refreshSoon();
    } catch (error) {
      update(problem, cause(error));
      if (!dialog.open) toast(cause(error), 'bad');
    }
    busy = false;
  });
}

/** @param {string} label @param {HTMLElement} input */
export const field = (label, input) => h('label', { class: 'field' }, label, input);

/** A checkbox, and the label that holds it. @param {string} name @param {boolean} checked @param {Child} text */
export function checkbox(name, checked, text) {
  const input = h('input', { type: 'checkbox', name });
  input.checked = checked;
  return { input, label: h('label', {}, input, text) };
}
