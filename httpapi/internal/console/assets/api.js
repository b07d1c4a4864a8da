// The agent's HTTP APIs, as far as the console uses them.

/**
 * @typedef {object} Figures
 * @property {number} ready
 * @property {number} leased
 * @property {number} delayed
 * @property {number} waiters
 * @property {number} bytes
 * @property {number} oldest_age_seconds
 * @property {Record<'puts'|'takes'|'acks'|'nacks'|'redeliveries'|'lease_timeouts'|'expired'|'dead_letters', number>} totals
 *
 * @typedef {object} Settings
 * @property {string} lease
 * @property {string} [delay]
 * @property {string} [retention]
 * @property {number} [max_deliveries]
 * @property {string} [dead_letter]
 * @property {Int64} [max_messages]
 * @property {Int64} [max_body_bytes]
 * @property {{min: Int64, max: Int64}} [key_range]
 * @property {boolean} dedup
 * @property {boolean} paused
 * @property {string} [delete_when_unused]
 * @property {string} [idempotency_window]
 * @property {boolean} [replicated]
 *
 * @typedef {unknown} Int64 Only JSON.stringify shows it exactly.
 * @typedef {Figures & Settings & {name: string, ephemeral?: boolean, topics?: string[], leader?: string, replicas?: string[]}} Mailbox
 * @typedef {{mailboxes: Mailbox[], total: number, next?: string}} Page
 * @typedef {{message_id: string, state: string, timestamp?: string, due?: string, deliveries?: number, body?: string, headers?: Record<string, unknown>}} Message
 * @typedef {{client: string, since: string, consumer: boolean}} Waiter
 * @typedef {{name: string, id: string, address: string, state: string, self: boolean, mailboxes: number, outbox: number}} Agent
 * @typedef {{name: string, state: string, copies: number, leaders: number, lag: number}} Holder
 * @typedef {{healthy: boolean, agents: string[], mailboxes: string[], holders: Holder[], shards: number, copies_missing: number, shards_without_leader: number}} Replicas
 * @typedef {{ns: string, q: string, selector?: string}} Queue
 * @typedef {{src: Queue, dst: Queue[], stopped: boolean, selector_failures?: number, last_error?: string}} Exchange
 */

/** An answer that is not a success. */
export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

// Not location.href: fetch refuses an address that holds a password.
const base = location.origin + location.pathname;

const readTimeoutMs = 15_000;

/**
 * Keeps integers that a double would round, in browsers that have the means.
 * @param {string} _ @param {unknown} value @param {{source?: string}} [context]
 */
function exactly(_, value, context) {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  const rounded = typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return rounded && rawJSON && context?.source ? rawJSON(context.source) : value;
}

/**
 * @template T
 * @param {string} method @param {string} path @param {BodyInit} [body]
 * @returns {Promise<T>}
 */
async function call(method, path, body) {
  const signal = method === 'GET' ? AbortSignal.timeout(readTimeoutMs) : null;
  const response = await fetch(new URL(path, base), { method, body, signal, cache: 'no-store' }).catch(() => {
    throw new Error('The agent does not answer.');
  });
  const isJSON = response.headers.get('Content-Type')?.startsWith('application/json');
  const text = await response.text();
  const reply = isJSON && text ? JSON.parse(text, exactly) : undefined;
  if (!response.ok) throw new Refusal(response.status, reply?.error ?? `${response.status} ${response.statusText}`);
  return reply;
}

/**
 * A browser resolves the names . and .. however they are escaped, which would
 * turn mailbox/./stats into a take from the mailbox "stats".
 * @param {string} name
 */
function segment(name) {
  if (/^\.{0,2}$/.test(name)) throw new Refusal(400, `A browser cannot address the name "${name}". Use curl --path-as-is.`);
  return encodeURIComponent(name);
}

/** @param {string} name */
const mailbox = (name) => `mailbox/${segment(name)}`;

/** @type {(query: Record<string, string>) => Promise<Page>} */
export const list = (query) => call('GET', `mailbox?${new URLSearchParams(query)}`);

/** @type {() => Promise<{total: number, sum: Figures}>} */
export const overview = () => call('GET', 'mailbox?limit=1&sum=1');

/** @type {(name: string) => Promise<Mailbox>} */
export const stats = (name) => call('GET', `${mailbox(name)}/stats`);

/** @type {(name: string) => Promise<Waiter[]>} */
export const waiters = (name) => call('GET', `${mailbox(name)}/waiters`);

/** @type {(name: string, query: Record<string, string>) => Promise<Message[]>} */
export const peek = (name, query) => call('GET', `${mailbox(name)}/peek?${new URLSearchParams(query)}`);

/** @type {(name: string, settings: Partial<Settings>) => Promise<void>} */
export const declare = (name, settings) => call('POST', mailbox(name), JSON.stringify(settings));

/** @type {(name: string) => Promise<void>} */
export const abandon = (name) => call('DELETE', mailbox(name));

/** @type {(name: string, settingsJSON: string) => Promise<Mailbox>} */
export const configure = (name, settingsJSON) => call('PATCH', mailbox(name), settingsJSON);

/** @type {(name: string, paused: boolean) => Promise<Mailbox>} */
export const pause = (name, paused) => configure(name, JSON.stringify({ paused }));

/** @type {(name: string, query: Record<string, string>, fields: Record<string, string>) => Promise<{message_id: string}>} */
export const put = (name, query, fields) => call('PUT', `${mailbox(name)}?${new URLSearchParams(query)}`, new URLSearchParams(fields));

/** @type {(name: string) => Promise<{purged: number}>} */
export const purge = (name) => call('POST', `${mailbox(name)}/purge`);

/** @type {(name: string, id?: string) => Promise<{redriven: number, left: number, reason?: string}>} */
export const redrive = (name, id) => call('POST', `${mailbox(name)}/redrive`, id && JSON.stringify({ ids: [id] }));

/** Removes a message in any state. @type {(id: string) => Promise<void>} */
export const remove = (id) => call('DELETE', `message/${segment(id)}?force=true`);

/** @type {() => Promise<Agent[]>} */
export const agents = () => call('GET', 'agents');

/** @type {() => Promise<Replicas>} */
export const replicas = () => call('GET', 'replicas');

/** @type {(holders: string[], patterns: string[]) => Promise<Replicas>} */
export const setReplicas = (holders, patterns) => call('PUT', 'replicas', JSON.stringify({ agents: holders, mailboxes: patterns }));

/** @type {() => Promise<Record<string, Exchange>>} */
export const exchanges = () => call('GET', 'x');

/** @type {(id: string, verb: 'start'|'stop') => Promise<void>} */
export const switchExchange = (id, verb) => call('POST', `x/${segment(id)}/${verb}`);

/** The address of a path, for commands that the console suggests. @param {string} path */
export const address = (path) => new URL(path, base).href;
