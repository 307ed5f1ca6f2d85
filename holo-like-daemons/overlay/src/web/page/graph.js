// A network as a picture that can be zoomed and panned.

import { fill, idOf, rate, svg } from "./dom.js";
import { bounds, layOut } from "./layout.js";

/** @import {Link, Network, Node} from "./api.js" */
/** @import {Point} from "./layout.js" */

const [RADIUS, MARGIN, HUES] = [15, 56, 8];
/** In bit/s. Hellos and probes stay below it. */
const BUSY = 20_000;
const SHORTEST_LABELLED = 100;

/** @param {Link} link */
export const linkId = (link) => link.between.join("–");

/** Both ways together. @param {Link} link */
export const traffic = ({ rates }) => rates && rates[0] + rates[1];

/** @type {Map<string, number>} */
const hues = new Map();

/** @param {string | undefined} machine */
export function hue(machine) {
  if (machine && !hues.has(machine)) hues.set(machine, hues.size % HUES);
  return hues.get(machine);
}

/** @param {Point} a @param {Point} b @param {Record<string, unknown>} more */
export const line = (a, b, more) => svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y, ...more });

/** The middle of the widest gap between a node's links. @param {number[]} angles */
function clearing(angles) {
  const sorted = angles.toSorted((a, b) => a - b);
  const gaps = sorted.map((angle, at) => (sorted[at + 1] ?? sorted[0] + 2 * Math.PI) - angle);
  const widest = gaps.indexOf(Math.max(...gaps));
  return angles.length ? sorted[widest] + gaps[widest] / 2 : Math.PI / 2;
}

export class Graph {
  /** @type {Map<string, Point>} */
  points = new Map();
  /** It is a drawing, whose nodes stay where they are put. */
  isFixed = false;
  #shape = "";

  /** @param {SVGSVGElement} picture */
  constructor(picture) {
    this.picture = picture;
    const view = picture.viewBox.baseVal;
    picture.addEventListener("wheel", (event) => {
      event.preventDefault();
      const { x, y } = this.pointOf(event);
      const factor = Math.max(event.deltaY > 0 ? 1.2 : 1 / 1.2, 100 / view.width);
      this.#look(x - (x - view.x) * factor, y - (y - view.y) * factor, view.width * factor, view.height * factor);
    }, { passive: false });
    picture.addEventListener("pointermove", (event) => {
      if (event.buttons !== 1 || this.isFixed) return;
      const scale = picture.getScreenCTM().a;
      this.#look(view.x - event.movementX / scale, view.y - event.movementY / scale, view.width, view.height);
    });
    picture.addEventListener("dblclick", (event) => this.isFixed || idOf(event.target) || this.fit());
  }

  /** @param {number[]} box */
  #look(...box) {
    this.picture.setAttribute("viewBox", box.join(" "));
  }

  /** @param {MouseEvent} event @returns {Point} */
  pointOf({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.picture.getScreenCTM().inverse());
  }

  fit() {
    const { x, y, width, height } = bounds(this.points.size ? [...this.points.values()] : [{ x: 0, y: 0 }]);
    const [wide, high] = [Math.max(width + 2 * MARGIN, 600), Math.max(height + 2 * MARGIN, 520)];
    this.#look(x + (width - wide) / 2, y + (height - high) / 2, wide, high);
  }

  /** @param {Network} network @param {string} [chosen] @param {Element} [extra] */
  draw(network, chosen, extra) {
    const shape = this.isFixed ? "fixed" : [network.nodes.map((it) => it.name), network.links.map(linkId)].join();
    if (shape !== this.#shape) {
      if (!this.isFixed) this.points = layOut(network);
      this.#shape = shape;
      this.fit();
    }
    const angles = new Map(network.nodes.map(({ name }) => [name, []]));
    for (const { between } of network.links) {
      const [a, b] = between.map((end) => this.points.get(end));
      angles.get(between[0]).push(Math.atan2(b.y - a.y, b.x - a.x));
      angles.get(between[1]).push(Math.atan2(a.y - b.y, a.x - b.x));
    }
    fill(
      this.picture,
      svg("g", {}, ...network.links.map((it) => this.#link(it, chosen))),
      svg("g", {}, extra),
      svg("g", {}, ...network.nodes.map((it) => this.#node(it, chosen, clearing(angles.get(it.name))))),
    );
  }

  /** @param {Link} link @param {string | undefined} chosen */
  #link(link, chosen) {
    const [id, bits, [a, b]] = [linkId(link), traffic(link), link.between.map((end) => this.points.get(end))];
    const isBusy = bits >= BUSY;
    const label = link.state === "down" ? "down" : isBusy && rate(bits);
    const hasRoom = Math.hypot(a.x - b.x, a.y - b.y) >= SHORTEST_LABELLED;
    return svg(
      "g",
      { "data-id": id, class: ["link", link.state, isBusy && "busy", id === chosen && "chosen"].filter(Boolean).join(" ") },
      svg("title", {}, id, label && `: ${label}`),
      line(a, b, { class: "reach" }),
      line(a, b, { class: "wire", "stroke-width": isBusy ? 3 + 1.2 * Math.log10(bits / BUSY) : 2 }),
      hasRoom && label && svg("text", { class: "tag", x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 }, label),
    );
  }

  /** Routers are round, and hosts square. @param {Node} node @param {string | undefined} chosen @param {number} angle */
  #node({ name, machine, state, address }, chosen, angle) {
    const { x, y } = this.points.get(name);
    const half = Math.max(RADIUS, 3.5 * name.length + 3);
    const isHost = name.startsWith("h");
    const gap = isHost ? 16 : 11;
    const tag = machine && { x: Math.cos(angle) * (half + gap + 3.5 * (machine.length - 1)), y: Math.sin(angle) * (RADIUS + gap) };
    return svg(
      "g",
      {
        "data-id": name,
        "data-hue": hue(machine),
        class: ["node", state, name === chosen && "chosen"].filter(Boolean).join(" "),
        transform: `translate(${x} ${y})`,
        tabindex: state && 0,
      },
      svg("title", {}, name, address && ` ${address}`),
      svg("rect", { x: -half, y: -RADIUS, width: 2 * half, height: 2 * RADIUS, rx: isHost ? 4 : RADIUS }),
      svg("text", {}, name),
      tag && svg("text", { class: "tag", ...tag }, machine),
    );
  }
}
