// One overlay, live: its graph, its links, a node's routes, and its end.

import { ask, order } from "./api.js";
import { attend, count, fill, find, html, idOf, rate } from "./dom.js";
import { Graph, linkId, traffic } from "./graph.js";

/** @import {Link, Node, Overlay, Route} from "./api.js" */
/** @import {Child} from "./dom.js" */

/** A machine that has just gone silent holds up the answer. */
const LATE_MS = 3000;
const HELP = "Click a node for its routes. Scroll to zoom, drag to pan, double-click to fit.";

const [section, dialog] = [find("#watch"), find("#confirm")];
const graph = new Graph(find("svg", section));

/**
 * All that is known of the overlay in view. An answer for another is written to an object that
 * nobody reads. `routes` are those of the chosen node, or why there are none.
 * @type {{name?: string, overlay?: Overlay, at?: number, isLate?: boolean, chosen?: string,
 *   routes?: Route[] | string}}
 */
let view = {};

/** @param {Record<string, Child>} entries */
const facts = (entries) =>
  html("dl", {}, ...Object.entries(entries).map(([term, value]) => value && html("div", {}, html("dt", {}, term), html("dd", {}, value))));

/** @param {string[]} headings @param {Element[]} rows */
const table = (headings, rows) =>
  html("table", {}, html("tr", {}, ...headings.map((it) => html("th", {}, it))), ...rows);

/** @param {string | undefined} id @param {Child[]} cells */
const row = (id, ...cells) => html("tr", { "data-id": id }, ...cells.map((it) => html("td", {}, it)));

/** @param {string} state */
const badge = (state) => html("span", { class: `badge ${state}` }, state);

/** @param {string} name @param {string} state */
const heading = (name, state) => html("h1", {}, name, badge(state), html("button", { name: "close" }, "All links"));

/** @param {Link} link */
const roundTrip = ({ roundTripMicroseconds: time }) => (time == null ? "–" : `${(time / 1000).toFixed(2)} ms`);

/** @param {Overlay} overlay */
function summary({ name, state, trouble, links, ...it }) {
  const up = links.filter((link) => link.state === "up").length;
  const rates = links.map(traffic).filter((bits) => bits !== undefined);
  return [
    html("h1", {}, name, badge(state)),
    facts({
      Nodes: count(it.routers, "router") + (it.hosts ? `, ${count(it.hosts, "host")}` : ""),
      Links: html("span", { class: up < links.length ? "down" : null }, `${up} of ${links.length} up`),
      Machines: it.machines.length,
      Routing: it.routing,
      Encryption: [it.encrypt, it.cipher].filter(Boolean).join(", "),
      Addresses: it.addresses,
      "Built on": it.on,
      Owner: it.requester,
      "Busiest link": rate(rates.length ? Math.max(...rates) : undefined),
    }),
    html("p", { class: "error" }, trouble),
  ];
}

/** Those that are down come first. @param {Link[]} links */
function linkTable(links) {
  const sorted = links.toSorted((a, b) => a.state.localeCompare(b.state));
  const rows = sorted.map((it) =>
    row(linkId(it), linkId(it), html("span", { class: it.state }, it.state), roundTrip(it), rate(traffic(it))));
  return [html("h2", {}, "Links"), table(["Between", "State", "Round trip", "Traffic"], rows)];
}

/** @param {Link} link */
function linkDetails(link) {
  const ends = link.between.map((end, at) => row(end, end, link.addresses[at], rate(link.rates?.[at])));
  return [
    heading(linkId(link), link.state),
    facts({ "Round trip": roundTrip(link), Reserved: link.bandwidth ? rate(link.bandwidth) : "nothing" }),
    table(["End", "Address", "Sends"], ends),
  ];
}

/** With the names of nodes for their addresses. @param {Route[]} routes @param {Overlay} overlay */
function routeTable(routes, { nodes, links }) {
  const names = new Map([
    ...nodes.map((it) => [`${it.address}/32`, it.name]),
    ...links.flatMap((it) => it.addresses.map((address, at) => [address, it.between[at]])),
  ]);
  const rows = routes.map(({ prefix, paths, protocol, metric }) => {
    const vias = paths.map((it) => html("div", { title: `${it.gateway} ${it.interface}` }, names.get(it.gateway) ?? (it.gateway || it.interface)));
    const destination = html("span", {}, prefix, " ", html("small", {}, names.get(prefix)));
    return row(names.get(prefix), destination, html("div", {}, ...vias), protocol, metric);
  });
  return table(["Destination", "Via", "From", "Metric"], rows);
}

/** @param {Node} node */
function nodeDetails(node) {
  const { routes = "Asking its machine…", overlay } = view;
  return [
    heading(node.name, node.state),
    facts({ Address: node.address, Machine: node.machine, "Carried by": node.on, VRF: node.vrf, Members: node.members.join(", ") }),
    html("h2", {}, "Routes"),
    typeof routes === "string" ? html("p", { class: "hint" }, routes) : routeTable(routes, overlay),
  ];
}

function render() {
  const { name, overlay, chosen, isLate } = view;
  const node = overlay?.nodes.find((it) => it.name === chosen);
  const link = overlay?.links.find((it) => linkId(it) === chosen);
  fill(find("#summary"), ...(overlay ? summary(overlay) : [html("h1", {}, name)]));
  fill(find("#details"), ...(node ? nodeDetails(node) : link ? linkDetails(link) : overlay ? linkTable(overlay.links) : []));
  fill(find("figcaption", section), overlay && !isLate ? HELP : "Waiting for the machines…");
  section.classList.toggle("late", Boolean(isLate));
  graph.draw(overlay ?? { nodes: [], links: [] }, chosen);
}

async function fetchRoutes() {
  const [own, { name, chosen }] = [view, view];
  if (!own.overlay?.nodes.some((it) => it.name === chosen)) return;
  const routes = await ask(`overlays/${name}/${chosen}/routes`).then((it) => it.routes, (error) => error.message);
  if (own.chosen === chosen) own.routes = routes;
  render();
}

/** @param {string | undefined} id */
function choose(id) {
  Object.assign(view, { chosen: id, routes: undefined });
  render();
  fetchRoutes();
}

/** @param {string | undefined} name */
export function open(name) {
  view = { name };
  section.hidden = !name;
  dialog.close();
  render();
}

export async function refresh() {
  const own = view;
  if (!own.name) return;
  const at = performance.now();
  const late = setTimeout(() => {
    own.isLate = true;
    render();
  }, LATE_MS);
  /** @type {Overlay} */
  const overlay = await ask(`overlays/${own.name}`).finally(() => clearTimeout(late));
  const before = new Map(own.overlay?.links.map((it) => [linkId(it), it.sentBytes]));
  for (const link of overlay.links) {
    const old = before.get(linkId(link));
    // A silent machine's counters read zero, and those of a node that has moved start again.
    if (old?.every((bytes, end) => bytes > 0 && bytes <= link.sentBytes[end])) {
      link.rates = old.map((bytes, end) => ((link.sentBytes[end] - bytes) * 8000) / (at - own.at));
    }
  }
  Object.assign(own, { overlay, at, isLate: false });
  render();
  await fetchRoutes();
}

section.addEventListener("click", ({ target }) => {
  if (idOf(target) || target.name === "close") choose(idOf(target));
});
section.addEventListener("keydown", ({ key, target }) => {
  if (key === "Escape") choose(undefined);
  else if (key === "Enter" && idOf(target)) choose(idOf(target));
});

find("#destroy").addEventListener("click", () => {
  fill(find("h1", dialog), `Destroy ${view.name}?`);
  fill(find(".error", dialog));
  dialog.showModal();
});
find("[name=keep]", dialog).addEventListener("click", () => dialog.close());
find("[name=go]", dialog).addEventListener("click", async () => {
  const [{ name }, remarks] = [view, []];
  const isDone = await attend(dialog, (show) =>
    order(`overlays/${name}`, { method: "DELETE" }, (step) => (step.total ? show(step) : remarks.push(step.step))));
  if (!isDone) return;
  fill(find("#notice"), [`${name} is destroyed.`, ...remarks].join("\n"));
  location.hash = "";
});
