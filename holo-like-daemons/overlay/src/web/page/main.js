// Logging in, the lists at the side, and which view is shown.
//
//   watch.js, create.js    the two views
//   graph.js, layout.js    a network as a picture
//   api.js, dom.js         requests, and elements

import { ask } from "./api.js";
import * as create from "./create.js";
import { count, fill, find, html, rate } from "./dom.js";
import { hue } from "./graph.js";
import * as watch from "./watch.js";

/** @import {Machine, Summary} from "./api.js" */

/** Each look at an overlay probes all of its links. */
const PAUSE_MS = 2000;
const NEW = "/new";

const [login, app] = [find("#login"), find("#app")];
let [timer, rounds] = [0, 0];

/** An overlay's name, NEW, or nothing. */
const place = () => location.hash.match(/^#(\/new|[a-z0-9-]+)$/)?.[1];

/** @param {Summary} overlay */
const overlayItem = ({ name, state, routers, hosts, on }) =>
  html("a", { class: `item ${state === "running" ? "" : state}`, href: `#${name}`, "aria-current": name === place() },
    name, html("small", {}, count(routers + hosts, "node"), on && `, on ${on}`, state !== "running" && `, ${state}`));

/** @param {Machine} machine */
const machineItem = ({ name, agent, trouble, nodes, reserved, reservable }) =>
  html("div", { class: `item ${trouble ? "degraded" : ""}`, "data-hue": hue(name), title: trouble ?? agent },
    name,
    html("small", {}, trouble ? "does not answer" : count(nodes, "node")),
    reserved > 0 && html("small", {}, `${Math.round((100 * reserved) / reservable)}% of ${rate(reservable)} taken`));

/** @param {Summary[]} overlays @param {Machine[]} machines */
function list(overlays, machines) {
  const hint = (text) => html("p", { class: "hint" }, text);
  fill(find("#overlays"), ...overlays.map(overlayItem), !overlays.length && hint("None yet."));
  fill(find("#machines"), ...machines.map(machineItem), !machines.length && hint("They are found when an overlay needs them."));
  create.offer(overlays, machines);
}

/** @param {string} [reason] */
function logOut(reason) {
  sessionStorage.removeItem("token");
  fill(find(".error", login), reason);
  navigate();
}

async function refresh() {
  const round = ++rounds;
  let trouble;
  try {
    const [{ overlays }, { machines }] = await Promise.all([ask("overlays"), ask("machines")]);
    if (round !== rounds) return;
    [login.hidden, app.hidden] = [true, false];
    list(overlays, machines);
    if (!place()) return location.replace(`#${overlays[0]?.name ?? NEW}`);
    await watch.refresh();
  } catch (error) {
    trouble = error;
  }
  if (round !== rounds) return;
  if (trouble?.status === 401) return logOut("That is not the token.");
  [login.hidden, app.hidden] = [true, false];
  fill(find("#trouble"), trouble?.message);
  app.classList.toggle("stale", Boolean(trouble));
  if (!document.hidden) timer = setTimeout(refresh, PAUSE_MS);
  else timer = 0;
}

function navigate() {
  clearTimeout(timer);
  rounds++;
  const isIn = Boolean(sessionStorage.token);
  const name = isIn && place() !== NEW ? place() : undefined;
  document.title = name ? `${name} – Weft` : "Weft";
  watch.open(name);
  create.open(isIn && place() === NEW);
  if (isIn) return void refresh();
  [login.hidden, app.hidden] = [false, true];
  login.elements.token.focus();
}

login.addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold every character, and a token has only these.
  sessionStorage.token = login.elements.token.value.trim().replace(/[^!-~]/g, "?");
  login.reset();
  navigate();
});
find("#logout").addEventListener("click", () => logOut());
app.addEventListener("click", () => fill(find("#notice")));
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !timer && sessionStorage.token) refresh();
});
navigate();
