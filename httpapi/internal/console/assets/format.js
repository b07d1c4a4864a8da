// Figures and bodies as text.

const whole = new Intl.NumberFormat('en');
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });

/** @param {number} n */
export const count = (n) => whole.format(n);

/** @param {number} n */
export const compact = (n) => short.format(n);

/** @param {number} n @param {string} noun */
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;

/** @param {number} n */
export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${whole.format(Number((n / 1024 ** power).toFixed(1)))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

/** @param {number} seconds */
export function age(seconds) {
  const s = Math.max(0, Math.floor(seconds)), m = Math.floor(s / 60), hours = Math.floor(m / 60);
  if (s < 60) return `${s}s`;
  if (m < 60) return `${m}m ${s % 60}s`;
  return hours < 24 ? `${hours}h ${m % 60}m` : `${Math.floor(hours / 24)}d ${hours % 24}h`;
}

/** @param {unknown} error */
export const cause = (error) => (error instanceof Error ? error.message : String(error));

/** The length of a body. @param {string} base64 */
export const bodySize = (base64 = '') => (base64.length / 4) * 3 - (base64.endsWith('==') ? 2 : base64.endsWith('=') ? 1 : 0);

/**
 * The start of a body: as text if it is UTF-8, else in hexadecimal.
 * @param {string|undefined} base64 @param {number} limit in bytes, a multiple of 3
 */
export function body(base64 = '', limit) {
  const start = Uint8Array.from(atob(base64.slice(0, (limit / 3) * 4)), (c) => c.charCodeAt(0));
  const cut = start.length < bodySize(base64), more = cut ? '…' : '';
  try {
    // Streaming accepts a last character that is incomplete.
    const text = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(start, { stream: cut });
    if (!/[\0-\x08\x0e-\x1f]/.test(text)) return { text: text + more, binary: false };
  } catch {
    // It is not UTF-8.
  }
  return { text: Array.from(start, (b) => b.toString(16).padStart(2, '0')).join(' ') + more, binary: true };
}
