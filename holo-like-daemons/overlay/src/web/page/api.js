// Requests to the controller. The shapes are those of `weft overlay --json`.

/**
 * @typedef {{name: string, machine?: string, state?: string, address?: string, vrf?: string,
 *   on?: string, members?: string[]}} Node
 * @typedef {{between: string[], state?: string, addresses?: string[], bandwidth?: number,
 *   roundTripMicroseconds?: number, sentBytes?: number[], rates?: number[]}} Link
 *   The page works out `rates`, in bit/s from each end.
 * @typedef {{nodes: Node[], links: Link[]}} Network
 * @typedef {{name: string, state: string, trouble?: string, on?: string, requester: string,
 *   routing: string, encrypt: string, cipher?: string, addresses: string, routers: number,
 *   hosts: number, machines: string[]}} Summary
 * @typedef {Summary & Network} Overlay
 * @typedef {{name: string, agent: string, trouble?: string, nodes: number, reserved: number,
 *   reservable: number}} Machine
 * @typedef {{prefix: string, protocol: string, metric: number,
 *   paths: {gateway: string, interface: string}[]}} Route
 * @typedef {{step: string, done: number, total: number}} Step
 */

/** Longer than the controller waits for a silent machine. */
const PATIENCE_MS = 30_000;

export class Refusal extends Error {
  /** @param {number} status @param {string} reason */
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

/** @param {string} path @param {RequestInit} options */
async function send(path, options) {
  const headers = { Authorization: `Bearer ${sessionStorage.token}` };
  const response = await fetch(`/api/${path}`, { headers, ...options }).catch(() => {
    throw new Error("The controller does not answer.");
  });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/** @param {string} path @param {RequestInit} options */
export const ask = async (path, options = {}) =>
  (await send(path, { signal: AbortSignal.timeout(PATIENCE_MS), ...options })).json();

/**
 * Gives an order, and follows it to its end.
 * @param {string} path @param {RequestInit} options @param {(step: Step) => void} show
 */
export async function order(path, options, show) {
  const reader = (await send(path, options)).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ; ) {
    const { value } = await reader.read().catch(() => ({}));
    if (value === undefined) throw new Error("The controller has gone. The list will show how this ended.");
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines.map((it) => JSON.parse(it))) {
      if (line.error) throw new Error(line.error);
      if (line.end) return;
      show(line);
    }
  }
}
