// Elements are made from text and never from markup, so a name stays a name.

/** @typedef {Node | string | number | false | null | undefined} Child */

/** @param {string} selector @param {ParentNode} within @returns {any} */
export const find = (selector, within = document) => within.querySelector(selector);

/** @param {Child[]} children */
const nodesOf = (children) =>
  children.filter((it) => it || it === 0).map((it) => (it instanceof Node ? it : new Text(String(it))));

/** @param {string} namespace */
const maker = (namespace) =>
  /** @param {string} tag @param {Record<string, unknown>} attributes @param {Child[]} children */
  (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (value != null) element.setAttribute(name, String(value));
    }
    element.append(...nodesOf(children));
    return element;
  };

export const html = maker("http://www.w3.org/1999/xhtml");
export const svg = maker("http://www.w3.org/2000/svg");

/**
 * Changes only what differs, so that focus, scrolling and selected text outlive a refresh.
 * @param {Element} parent @param {Child[]} children
 */
export function fill(parent, ...children) {
  const [olds, news] = [[...parent.childNodes], nodesOf(children)];
  olds.slice(news.length).forEach((it) => it.remove());
  news.forEach((fresh, at) => {
    const old = olds[at];
    if (!old) parent.append(fresh);
    else if (old.isEqualNode(fresh)) return;
    else if (old instanceof Element && fresh instanceof Element && old.tagName === fresh.tagName) {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      fill(old, ...fresh.childNodes);
    } else old.replaceWith(fresh);
  });
}

/** The node or link that an event has met. @param {EventTarget | null} target */
export const idOf = (target) =>
  (target instanceof Element && target.closest("[data-id]")?.getAttribute("data-id")) || undefined;

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number | undefined} bits */
export function rate(bits) {
  if (bits === undefined) return "–";
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bits, 1)) / 3));
  return `${Number((bits / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G"][power]}bit/s`;
}

/**
 * Does something long, with its progress and its error shown in `box`, and tells if it was done.
 * @param {Element} box @param {(show: (step: import("./api.js").Step) => void) => Promise<void>} work
 */
export async function attend(box, work) {
  const [button, progress, error] = ["[name=go]", ".progress", ".error"].map((it) => find(it, box));
  /** @param {import("./api.js").Step} step */
  const show = ({ step, done, total }) =>
    fill(progress, html("progress", total ? { value: done, max: total } : {}), step, total > 0 && `: ${done} of ${count(total, "machine")}`);
  button.disabled = true;
  fill(error);
  show({ step: "waiting", done: 0, total: 0 });
  try {
    await work(show);
    return true;
  } catch (failure) {
    fill(error, failure.message);
    return false;
  } finally {
    button.disabled = false;
    fill(progress);
  }
}
