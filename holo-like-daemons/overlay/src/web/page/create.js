// A new overlay, from a shape or a drawing. What is sent is an overlay file.

import { ask, order } from "./api.js";
import { attend, count, fill, find, html, idOf } from "./dom.js";
import { Graph, line, linkId } from "./graph.js";

/** @import {Machine, Network, Summary} from "./api.js" */

const [section, form] = [find("#create"), find("#request")];
const [fields, graph] = [form.elements, new Graph(find("svg", section))];
const HELP = "Click to add a node. Drag between nodes to link them, or with Shift to move one. Click either to change it.";

/** A node's `machine` is its `at`, and a link's `reserve` its `bandwidth`. @type {Network} */
const drawing = { nodes: [], links: [] };
const places = new Map();
/** @type {string | undefined} */
let chosen;
/** Where the pointer was pressed: on a node, a link, or nothing. @type {{id?: string} | undefined} */
let press;
let previews = 0;

/** @param {string | undefined} id */
const nodeOf = (id) => drawing.nodes.find((it) => it.name === id);
/** @param {string | undefined} id */
const linkOf = (id) => drawing.links.find((it) => linkId(it) === id);

function shape() {
  if (!graph.isFixed) {
    return { topology: fields.topology.value, routers: Number(fields.routers.value), hosts: Number(fields.hosts.value) };
  }
  return {
    nodes: Object.fromEntries(drawing.nodes.map((it) => [it.name, { at: it.machine }])),
    links: drawing.links.map((it) => ({ between: it.between, bandwidth: it.reserve })),
  };
}

function file() {
  const data = new FormData(form);
  const keys = ["name", "on", "routing", "encrypt", "cipher", "addresses", "bandwidth"];
  const settings = Object.fromEntries(keys.map((key) => [key, data.get(key)?.trim() || undefined]));
  return { ...settings, rotate: data.get("rotate") ? Number(data.get("rotate")) : undefined, ...shape() };
}

/** With a line for each key, which an error can quote. @param {object} file */
const post = (file) => ({ method: "POST", body: JSON.stringify(file, null, 1) });

/** The controller knows what a shape means. */
async function preview() {
  const turn = ++previews;
  const answer = await ask("preview", post({ name: "preview", ...shape() })).catch((error) => error);
  if (turn !== previews || graph.isFixed) return;
  const network = answer instanceof Error ? { nodes: [], links: [] } : answer;
  const size = `${count(network.nodes.length, "node")} and ${count(network.links.length, "link")}`;
  fill(find("figcaption", section), answer.message?.split("\n")[0] ?? size);
  graph.draw(network);
}

function render() {
  graph.isFixed = !fields.topology.value;
  graph.picture.classList.toggle("drawing", graph.isFixed);
  find("#kinds").hidden = !graph.isFixed;
  fields.counts.disabled = graph.isFixed;
  fields.chosen.disabled = !graph.isFixed || !chosen;
  fields.keys.disabled = fields.encrypt.value === "none";
  if (!graph.isFixed) return void preview();
  graph.points = places;
  graph.draw(drawing, chosen);
  fill(find("figcaption", section), HELP);
}

/** @param {string | undefined} id */
function choose(id) {
  const node = nodeOf((chosen = id));
  fill(find("#chosen"), node ? `Place ${id} at` : `${id} reserves`);
  fields.wish.value = node?.machine ?? linkOf(id)?.reserve ?? "";
  fields.wish.placeholder = node ? "anywhere" : "as the others";
  fields.wish.setAttribute("list", node ? "places" : "");
  render();
}

/** @param {import("./layout.js").Point} point */
function addNode(point) {
  let number = 1;
  while (nodeOf(fields.kind.value + number)) number++;
  const name = fields.kind.value + number;
  drawing.nodes.push({ name });
  places.set(name, point);
  return name;
}

/** @param {string[]} ends */
function addLink(...ends) {
  const link = { between: ends.sort() };
  if (!linkOf(linkId(link))) drawing.links.push(link);
  return linkId(link);
}

function erase() {
  drawing.nodes = drawing.nodes.filter((it) => it.name !== chosen);
  drawing.links = drawing.links.filter((it) => linkId(it) !== chosen && !it.between.includes(chosen));
  places.delete(chosen);
  choose(undefined);
}

/** @param {boolean} isOpen */
export function open(isOpen) {
  section.hidden = !isOpen;
  if (!isOpen) return;
  render();
  fields.name.focus();
}

/** @param {Summary[]} overlays @param {Machine[]} machines */
export function offer(overlays, machines) {
  const on = fields.on.value;
  fill(fields.on, html("option", { value: "" }, "The machines"), ...overlays.map((it) => html("option", {}, it.name)));
  fields.on.value = overlays.some((it) => it.name === on) ? on : "";
  fill(find("#places"), ...(on ? [] : machines).map((it) => html("option", {}, it.name)));
}

graph.picture.addEventListener("pointerdown", (event) => {
  if (graph.isFixed && event.button === 0) press = { id: idOf(event.target) };
});
graph.picture.addEventListener("pointermove", (event) => {
  if (!nodeOf(press?.id)) return;
  if (event.shiftKey) places.set(press.id, graph.pointOf(event));
  graph.draw(drawing, chosen, line(places.get(press.id), graph.pointOf(event), { class: "band" }));
});
addEventListener("pointerup", (event) => {
  if (!press) return;
  // A finger's events all go to where it came down.
  const target = document.elementFromPoint(event.clientX, event.clientY);
  const [from, to] = [press.id, idOf(target)];
  press = undefined;
  if (!from && target === graph.picture) choose(addNode(graph.pointOf(event)));
  else if (from !== to && nodeOf(from) && nodeOf(to)) choose(addLink(from, to));
  else choose(from);
});
graph.picture.addEventListener("keydown", ({ key }) => {
  if (graph.isFixed && ["Delete", "Backspace"].includes(key)) erase();
});
fields.erase.addEventListener("click", erase);

form.addEventListener("input", ({ target }) => {
  if (target === fields.wish) {
    const [node, wish] = [nodeOf(chosen), target.value.trim() || undefined];
    if (node) node.machine = wish;
    else linkOf(chosen).reserve = wish;
  }
  render();
});
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const request = file();
  if (!(await attend(form, (show) => order("overlays", post(request), show)))) return;
  fields.name.value = "";
  location.hash = request.name;
});
