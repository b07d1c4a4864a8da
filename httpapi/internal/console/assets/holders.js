// The holders: the agents that keep the copies of replicated mailboxes.

import * as api from './api.js';
import { ask, checkbox, field } from './dialog.js';
import { h, update } from './dom.js';
import { count } from './format.js';
import { Table } from './table.js';
import { badge, button, card, emptyState, figure, heading, tiles } from './widgets.js';

/** What the state of the shards means for the operator. @param {api.Replicas} r @returns {{word: string, tone: string, text: string}} */
function health(r) {
  if (r.healthy) {
    const text = r.agents.length > 1 ? 'Every shard has all its copies, and they are up to date.' : 'With one holder, mailboxes are shared but not copied.';
    return { word: 'healthy', tone: 'good', text };
  }
  if (r.shards_without_leader > 0) {
    return { word: 'unavailable', tone: 'bad', text: 'The mailboxes of a shard without a leader serve no requests. If this lasts, bring a holder back.' };
  }
  if (r.copies_missing > 0) {
    return { word: 'degraded', tone: 'warning', text: 'Every mailbox is served, but some copies are away or behind. One more failure could stop some mailboxes.' };
  }
  return { word: 'moving copies', tone: 'warning', text: 'Copies are moving between agents. Keep them all running until this ends.' };
}

/** Even a holder that has stopped cleanly leaves copies missing. @param {string} state */
const stateBadge = (state) => badge(state, state === 'alive' || state === 'dead' ? state : 'warning');

/** Opens the dialog that names the holders, and the patterns of mailboxes to replicate. */
async function chooseHolders() {
  const [current, agents] = await Promise.all([api.replicas(), api.agents()]);
  // A holder that is away may stay one, but a new one must be alive.
  const names = [...new Set([...current.agents, ...agents.filter((a) => a.state === 'alive').map((a) => a.name)])];
  const choices = names.map((name) => ({ name, ...checkbox('holder', current.agents.includes(name), h('span', { class: 'name' }, name)) }));
  const patterns = h('input', { name: 'mailboxes', value: current.mailboxes.join(' '), placeholder: 'jobs* orders', spellcheck: 'false', autocomplete: 'off' });
  ask({ title: 'Choose the holders', verb: 'Save' }, [
    h('p', { class: 'faint' }, 'Choose three or more agents, or one. The copies move to them while the mailboxes are in use.'),
    h('div', { class: 'choices', role: 'group', 'aria-label': 'Holders' }, ...choices.map((c) => c.label)),
    field('Replicate each new mailbox that matches one of these patterns', patterns),
  ], async () => {
    await api.setReplicas(choices.filter((c) => c.input.checked).map((c) => c.name), patterns.value.split(/\s+/).filter(Boolean));
    return 'Saved the holders.';
  });
}

/** @returns {import('./widgets.js').View} */
export function holdersView() {
  /** @type {string[]} */
  let chosen = [];
  /** @type {Table<api.Holder>} */
  const table = new Table('Holders', (holder) => holder.name, [
    { title: 'Holder', kind: 'wide', cell: ({ name }) => [h('b', { class: 'name' }, name), !chosen.includes(name) && badge('handing over')] },
    { title: 'State', cell: (holder) => stateBadge(holder.state) },
    { title: 'Shards held', kind: 'number', cell: (holder) => figure(holder.copies) },
    { title: 'Shards led', kind: 'number', cell: (holder) => figure(holder.leaders) },
    { title: 'Writes behind', kind: 'number', cell: (holder) => figure(holder.lag) },
  ]);
  const state = h('span'), advice = h('p', { id: 'health', class: 'faint' }), figures = h('dl', { class: 'card tiles' }), patterns = h('p', { id: 'patterns', class: 'text' });
  const contents = h('div', { class: 'stack', hidden: '' }, advice, figures, h('section', { class: 'card' }, table.element), card('New mailboxes', [], patterns));
  const none = emptyState('There are no holders yet', 'Holders keep the copies of replicated mailboxes, which every agent serves. Choose them here, or from a shell:',
    'lyra replicas set a b c\nlyra declare jobs --replicated');
  return {
    title: 'Holders',
    element: h('div', { class: 'stack' }, heading(h('span', {}, 'Holders', state), button('Choose holders', chooseHolders, 'solid')), none, contents),
    async refresh() {
      const r = await api.replicas(), { word, tone, text } = health(r);
      chosen = r.agents;
      none.hidden = chosen.length > 0;
      contents.hidden = !none.hidden;
      update(state, chosen.length > 0 && badge(word, tone));
      update(advice, text);
      update(figures, ...tiles({ Shards: count(r.shards), 'Without a leader': count(r.shards_without_leader), 'Copies missing': count(r.copies_missing) }));
      table.show(r.holders, '');
      update(patterns, ...(r.mailboxes.length > 0
        ? ['A new mailbox is replicated if it matches:', ...r.mailboxes.flatMap((pattern) => [' ', h('code', { class: 'pattern' }, pattern)])]
        : ['A new mailbox is replicated only if it is declared so.']));
    },
  };
}

/** The line on a replicated mailbox's page that says where it is kept. */
export function copiesLine() {
  const element = h('p', { id: 'copies', class: 'faint', hidden: '' });
  return {
    element,
    /** @param {api.Mailbox} m */
    async refresh({ leader, replicas }) {
      if (replicas) {
        const { holders } = await api.replicas();
        const copy = (/** @type {string} */ name) => {
          const state = holders.find((holder) => holder.name === name)?.state ?? 'unknown';
          return h('span', {}, h('b', { class: 'name' }, name), state !== 'alive' && stateBadge(state));
        };
        update(element, 'Leader ', h('b', { class: 'name' }, leader), ' · Copies on ', ...replicas.flatMap((name, i) => [i > 0 && ', ', copy(name)]),
          ' · ', h('a', { href: '#holders' }, 'All holders'));
      }
      element.hidden = !replicas;
    },
  };
}
