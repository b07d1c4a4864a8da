// Chooses the view from the address, and keeps it fresh.

import { agentsView } from './agents.js';
import * as api from './api.js';
import { find, update } from './dom.js';
import { exchangesView } from './exchanges.js';
import { cause } from './format.js';
import { holdersView } from './holders.js';
import { mailboxView } from './mailbox.js';
import { mailboxesView } from './mailboxes.js';
import { refreshSoon } from './widgets.js';

/** @import { View } from './widgets.js' */

const refreshMs = 2000;

// The list lasts, with its search and its charts, while other views come and go.
const mailboxes = mailboxesView();

/** @type {View} */
let view = mailboxes;

function navigate() {
  const [, wanted, query] = /^#([^?]*)\??(.*)/.exec(location.hash) ?? [];
  const section = wanted === 'exchanges' || wanted === 'agents' || wanted === 'holders' ? wanted : 'mailboxes';
  const name = new URLSearchParams(query).get('name');
  view = { exchanges: exchangesView, agents: agentsView, holders: holdersView, mailboxes: () => (name ? mailboxView(name) : mailboxes) }[section]();

  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  for (const link of find('nav').querySelectorAll('a')) link.ariaCurrent = link.hash === `#${section}` ? 'page' : null;
  document.title = `${view.title} · Lyra`;
  find('main').replaceChildren(view.element);
  find('h1').focus({ preventScroll: true });
  scrollTo(0, 0);
  refreshSoon();
}

/** @param {string} text */
function report(text) {
  update(find('#error-banner'), text);
  find('#error-banner').hidden = !text;
  find('main').classList.toggle('stale', Boolean(text));
}

async function refresh() {
  const current = view, label = find('#agent');
  try {
    await current.refresh();
    if (!label.textContent) update(label, (await api.agents()).find((a) => a.self)?.name);
    report('');
  } catch (error) {
    if (current === view) report(error instanceof api.Refusal ? error.message : `${cause(error)} Trying again.`);
  }
}

// One refresh runs at a time, so a slow agent is never asked faster than it answers.
async function keepFresh() {
  for (;;) {
    const done = new AbortController();
    const stale = new Promise((resolve) => addEventListener('stale', resolve, { signal: done.signal }));
    if (!document.hidden) await refresh();
    await Promise.race([stale, new Promise((resolve) => setTimeout(resolve, refreshMs))]);
    done.abort();
  }
}

addEventListener('hashchange', navigate);
document.addEventListener('visibilitychange', refreshSoon);
addEventListener('keydown', (event) => {
  const search = document.querySelector('input[type=search]');
  const typing = event.target instanceof Element && event.target.matches('input:not([type=checkbox]), textarea');
  if (event.key === '/' && !typing && !event.ctrlKey && !event.metaKey && search instanceof HTMLInputElement) {
    event.preventDefault();
    search.select();
  }
});
navigate();
keepFresh();
