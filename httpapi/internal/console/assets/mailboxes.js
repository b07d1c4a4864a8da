// The list of mailboxes. The agent searches, sorts and pages, so the page's cost does not grow with their number.

import { Activity, oldest } from './activity.js';
import * as api from './api.js';
import { ask, field } from './dialog.js';
import { h, update } from './dom.js';
import { count } from './format.js';
import { Table } from './table.js';
import { Pager, badge, button, emptyState, figure, heading, mailboxHref, mailboxLink, refreshSoon } from './widgets.js';

const pageSize = 50;

const orders = { name: 'By name', ready: 'Most ready', leased: 'Most leased', delayed: 'Most delayed', waiters: 'Most waiters', oldest: 'Oldest message' };

/** @param {api.Mailbox} m */
export const flags = (m) => [m.paused && badge('paused'), m.ephemeral && badge('ephemeral')];

function askForName() {
  const name = h('input', { name: 'name', required: '', autocomplete: 'off', spellcheck: 'false' });
  ask({ title: 'New mailbox', verb: 'Declare' }, [field('Name', name)], async () => {
    await api.declare(name.value);
    location.hash = mailboxHref(name.value);
    return `Declared ${name.value}.`;
  });
}

/** @returns {import('./widgets.js').View} */
export function mailboxesView() {
  const activity = new Activity(), pager = new Pager(), summary = h('span', { id: 'summary' });
  const search = h('input', { type: 'search', placeholder: 'Search names (press /)', 'aria-label': 'Search names', spellcheck: 'false' });
  const order = h('select', { 'aria-label': 'Order' }, ...Object.entries(orders).map(([value, text]) => h('option', { value }, text)));
  const system = h('input', { type: 'checkbox' });
  const filters = h('header', {}, search, h('div', { class: 'tools' }, h('label', {}, system, 'System mailboxes'), order));
  filters.addEventListener('input', () => {
    pager.reset();
    refreshSoon();
  });

  /** @type {Table<api.Mailbox>} */
  const table = new Table('Mailboxes', (m) => m.name, [
    { title: 'Mailbox', kind: 'wide', cell: (m) => [mailboxLink(m.name), ...flags(m)] },
    { title: 'Ready', kind: 'number', cell: (m) => figure(m.ready) },
    { title: 'Leased', kind: 'number', cell: (m) => figure(m.leased) },
    { title: 'Delayed', kind: 'number', cell: (m) => figure(m.delayed) },
    { title: 'Waiters', kind: 'number', cell: (m) => figure(m.waiters) },
    { title: 'Oldest', kind: 'number', cell: oldest },
    { title: 'Puts', kind: 'number', cell: (m) => figure(m.totals.puts) },
    { title: 'Acks', kind: 'number', cell: (m) => figure(m.totals.acks) },
  ]);
  const jobs = api.address('mailbox/jobs');
  const welcome = emptyState('No mailboxes yet', 'Choose New mailbox, or declare one, put a message and take it from a shell:',
    `curl -X POST ${jobs}\ncurl -X PUT ${jobs} -d body=hello\ncurl '${jobs}?wait=10s'`);

  return {
    title: 'Mailboxes',
    element: h('div', { class: 'stack' }, heading('Mailboxes', button('New mailbox', askForName, 'solid')), welcome, activity.element,
      h('section', { class: 'card' }, filters, table.element, h('footer', {}, summary, pager.element))),
    async refresh() {
      const contains = search.value.trim(), sort = order.value, before = pager.page * pageSize;
      const query = () => ({ limit: String(pageSize), contains: search.value.trim(), sort: order.value, system: system.checked ? '1' : '0', ...pager.query });
      const asked = query();
      const [all, page] = await Promise.all([api.overview(), api.list(asked)]);
      welcome.hidden = all.total > 0;
      if (all.total > 0) activity.add(all.sum);
      else activity.element.hidden = true;
      if (JSON.stringify(asked) !== JSON.stringify(query())) return; // the refresh that is owed will show the new one

      table.show(page.mailboxes, contains ? `No name contains “${contains}”.` : 'Mailboxes appear here as they are declared.');
      pager.offer(page.next ?? '');
      const shown = page.mailboxes.length, range = sort === 'name' ? `${count(before + 1)}–${count(before + shown)}` : `Top ${shown}`;
      update(summary, shown > 0 && `${range} of ${count(page.total)}`);
    },
  };
}
