// The list of mailboxes. The agent searches, sorts and pages, so the page's cost does not grow with their number.

import { Activity, oldest } from './activity.js';
import * as api from './api.js';
import { ask, field } from './dialog.js';
import { h, update } from './dom.js';
import { count } from './format.js';
import { replicatedCheckbox } from './settings.js';
import { Table } from './table.js';
import { Pager, badge, button, emptyState, figure, heading, mailboxHref, mailboxLink, refreshSoon } from './widgets.js';

/** @import { Child } from './dom.js' */
/** @import { Column } from './table.js' */

const pageSize = 50;

const orders = { name: 'By name', ready: 'Most ready', leased: 'Most leased', delayed: 'Most delayed', waiters: 'Most waiters', oldest: 'Oldest message' };

/** @param {api.Mailbox} m */
export const flags = (m) => [m.replicated && badge('replicated'), m.paused && badge('paused'), m.ephemeral && badge('ephemeral')];

/** Whether the agent has no figures for a replicated mailbox, and lists zeros instead. @param {api.Mailbox} m */
const leaderless = (m) => Boolean(m.replicated) && !m.leader;

/** @param {string} title @param {(m: api.Mailbox) => Child} cell @returns {Column<api.Mailbox>} */
const figureColumn = (title, cell) => ({ title, kind: 'number', cell: (m) => (leaderless(m) ? '?' : cell(m)) });

function askForName() {
  const name = h('input', { name: 'name', required: '', autocomplete: 'off', spellcheck: 'false' });
  const replicated = replicatedCheckbox(false);
  ask({ title: 'New mailbox', verb: 'Declare' }, [field('Name', name), replicated.label], async () => {
    // Not `replicated: false`, which would be refused for a name that is replicated already.
    await api.declare(name.value, replicated.input.checked ? { replicated: true } : {});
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
    { title: 'Mailbox', kind: 'wide', cell: (m) => [mailboxLink(m.name), ...flags(m), leaderless(m) && badge('no leader', 'bad')] },
    figureColumn('Ready', (m) => figure(m.ready)),
    figureColumn('Leased', (m) => figure(m.leased)),
    figureColumn('Delayed', (m) => figure(m.delayed)),
    figureColumn('Waiters', (m) => figure(m.waiters)),
    figureColumn('Oldest', oldest),
    figureColumn('Puts', (m) => figure(m.totals.puts)),
    figureColumn('Acks', (m) => figure(m.totals.acks)),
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
