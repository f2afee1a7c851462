// The route table and the deployments.

import { amount, byId, clock, duration, el, field, latency, list, percent, plural, put } from "./dom.js";

/**
 * @import {Backend, Overview, Route, Upstream} from "./app.js"
 * @import {Load} from "./charts.js"
 * @import {View} from "./dom.js"
 * @typedef {Upstream & {share: number}} Target
 * @typedef {{key: string, route: Route, targets: Target[], backends: Backend[], load: Load, faulty: boolean}} Row
 * @typedef {{name: string, backends: Backend[], revisions: string[]}} Roll The newest revision comes last.
 * @typedef {{name: string, revision: string, time: Date}} Rolled
 */

/** Only so many rows are in the document until more are asked for, which keeps a large table quick. */
const PAGE = 100;
const MOST_PIPS = 40;
const MOST_ROLLED = 3;
/** @type {Load} */
const IDLE = { rate: 0, errors: NaN, mean: NaN };
const { compare } = new Intl.Collator("en", { numeric: true });

/** @type {Row[]} */
let rows = [];
let limit = PAGE;
/** @type {Set<string>} Kept apart from the views, so that a row is still open when a filter lets it back in. */
const opened = new Set();
/** @type {Map<string, string[]>} */
let revisionsBefore = new Map();
/** @type {Rolled[]} */
let rolled = [];

/** @param {Route} route */
export function routeLabel(route) {
  return `${route.hosts.join(", ") || "*"} ${route.path}`;
}

/** @param {Backend} backend */
function tone(backend) {
  return { healthy: "good", unchecked: "warn" }[backend.state] ?? "bad";
}

/**
 * Oldest first. Age decides before the number does, since a rollback goes to a lower one.
 * @param {Backend[]} backends
 */
function revisionsOf(backends) {
  /** @type {Map<string, number>} */
  const ages = new Map();
  for (const { revision, age_seconds } of backends) {
    if (revision) ages.set(revision, Math.max(age_seconds, ages.get(revision) ?? 0));
  }
  return [...ages].sort((a, b) => b[1] - a[1] || compare(a[0], b[0])).map(([revision]) => revision);
}

/** @param {Row} row */
function isTroubled({ targets, backends, load, faulty }) {
  const starved = targets.some((target) => target.share > 0 && target.backends.length === 0 && !target.asleep);
  return faulty || starved || load.errors > 0 || backends.some((backend) => backend.state !== "healthy");
}

/** @param {Row} row */
function searchText({ route, targets, backends }) {
  const facts = backends.flatMap(({ address, zone, revision, task, state }) => [address, zone, revision, task, state]);
  const urls = route.hosts.map((host) => host + route.path);
  const names = [route.name, route.source, route.action, ...targets.map((target) => target.name)];
  return [route.path, ...urls, ...route.when, ...names, ...facts].join(" ").toLowerCase();
}

/** @param {Backend} backend */
function stateText({ state, ejection, standing_by }) {
  if (state === "ejected" && ejection) return `ejected (${ejection.reason})`;
  return state === "healthy" && standing_by ? "standing by" : state.replaceAll("_", " ");
}

/** @type {[heading: string, className: string, text: (backend: Backend) => string][]} */
const BACKEND_COLUMNS = [
  ["Address", "mono", (backend) => backend.address],
  ["State", "", stateText],
  ["Zone", "", (backend) => backend.zone ?? "–"],
  ["Revision", "", (backend) => backend.revision ?? "–"],
  ["Task", "mono wide task", (backend) => backend.task ?? "–"],
  ["Seen for", "number wide", (backend) => duration(backend.age_seconds)],
  ["In flight", "number wide", (backend) => String(backend.in_flight)],
];

/** @returns {View<Backend>} */
function backendView() {
  const cells = BACKEND_COLUMNS.map(([, className]) => el("td", className));
  return {
    node: el("tr", "", ...cells),
    update(backend) {
      BACKEND_COLUMNS.forEach(([heading, className, text], at) => {
        put(cells[at], text(backend), heading === "State" ? `dot ${tone(backend)}` : className);
      });
    },
  };
}

/** @returns {View<Target>} */
function targetView() {
  const [caption, body] = [el("caption"), el("tbody")];
  const head = el("thead", "", el("tr", "", ...BACKEND_COLUMNS.map(([text, className]) => el("th", className, text))));
  const showBackends = list(body, (backend) => backend.address, backendView);
  return {
    node: el("table", "backends", caption, head, body),
    update({ name, share, backends }) {
      const part = share < 1 ? `, ${percent(share)} of requests` : "";
      put(caption, `${name}: ${plural(backends.length, "backend")}${part}`);
      head.hidden = backends.length === 0;
      showBackends(backends);
    },
  };
}

/** @returns {View<Row>} */
function rowView() {
  const [hosts, path, when, goesTo, source] = [el("b"), el("span", "mono"), el("small"), el("span"), el("small")];
  const [health, revision, about, tables] = [el("span"), el("small"), el("p", "muted"), el("div")];
  const [rate, errors, mean] = [el("td", "number"), el("td"), el("td", "number wide")];
  const toggle = el("button", "toggle", hosts, " ", path, when);
  const [name, detail] = [el("th", "", toggle), el("td", "", about, tables)];
  const cells = [name, el("td", "wide", goesTo, source), el("td", "", health, revision), rate, errors, mean];
  const detailRow = el("tr", "detail", detail);
  const showTargets = list(tables, (target) => target.name, targetView);
  name.scope = "row";
  detail.colSpan = cells.length;
  let key = "";
  toggle.addEventListener("click", () => {
    if (!opened.delete(key)) opened.add(key);
    render();
  });
  return {
    node: el("tbody", "route", el("tr", "", ...cells), detailRow),
    update(row) {
      const { route, targets, backends, load } = row;
      key = row.key;
      put(hosts, route.hosts.join(", ") || "any host");
      put(path, route.path);
      const conditions = route.when.length ? [`when ${route.when.join(", ")}`] : [];
      put(when, [...conditions, ...(route.auth ? [`login ${route.auth}`] : [])].join(", "));
      const isSplit = targets.length > 1 && route.action === "split";
      const shares = targets.map((target) => target.name + (isSplit ? ` ${percent(target.share)}` : ""));
      put(goesTo, shares.join(", ") || route.action);
      const isPreview = route.action === "preview";
      const origin = route.source === "file" ? "from the file" : isPreview ? "a preview" : "from tags";
      put(source, row.faulty ? `${origin}, has a problem` : origin, row.faulty ? "warn" : "");

      const healthy = backends.filter((backend) => backend.state === "healthy").length;
      const grade = healthy === 0 ? "bad" : healthy < backends.length ? "warn" : "good";
      if (targets.length === 0) put(health, "–", "muted");
      else if (targets.every((target) => target.asleep)) put(health, isPreview ? "starting" : "asleep", "dot muted");
      else put(health, backends.length ? `${healthy}/${backends.length} healthy` : "none", `dot ${grade}`);
      const revisions = targets.map((target) => revisionsOf(target.backends)).filter((all) => all.length > 0);
      const rolling = revisions.some((all) => all.length > 1);
      put(revision, revisions.map((all) => all.join(" → ")).join(", "), rolling ? "accent" : "");
      put(rate, amount(load.rate));
      put(errors, percent(load.errors), load.errors > 0 ? "number wide bad" : "number wide");
      put(mean, latency(load.mean));

      const open = opened.has(key);
      if (toggle.ariaExpanded !== String(open)) toggle.ariaExpanded = String(open);
      if (detailRow.hidden === open) detailRow.hidden = !open;
      const from = route.source === "file" ? "the file" : `the tags of ${route.source}`;
      const action = targets.length ? "" : ` Its action is ${route.action}, which needs no backend.`;
      put(about, open ? `Route ${route.name}, from ${from}.${action}` : "");
      showTargets(open ? targets : []);
    },
  };
}

const showRows = list(byId("route-table"), (row) => row.key, rowView);
const troubledOnly = /** @type {HTMLInputElement} */ (byId("troubled"));

function render() {
  const words = field("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const matching = rows.filter((row) => {
    const text = words.length ? searchText(row) : "";
    return words.every((word) => text.includes(word)) && (!troubledOnly.checked || isTroubled(row));
  });
  const order = /** @type {keyof Load | "host"} */ (field("order").value);
  if (order !== "host") matching.sort((a, b) => (b.load[order] || 0) - (a.load[order] || 0));
  showRows(matching.slice(0, limit));

  const [count, total, rest] = [matching.length, rows.length.toLocaleString("en"), matching.length - limit];
  put(byId("route-count"), count < rows.length ? `${count.toLocaleString("en")} of ${total}` : total);
  byId("more").hidden = rest <= 0;
  if (rest > 0) put(byId("more"), `Show ${Math.min(PAGE, rest)} more of ${rest.toLocaleString("en")}`);
  byId("no-routes").hidden = count > 0;
  const advice = "There is no route yet. Tag a service with host-header, or add a route to the file.";
  put(byId("no-routes"), rows.length ? "No route matches." : advice);
}

/**
 * @param {Overview} overview
 * @param {Map<string, Load>} loads
 */
export function showRoutes({ routes, upstreams, problems }, loads) {
  const pools = new Map(upstreams.map((upstream) => [upstream.name, upstream]));
  const subjects = new Set(problems.map((problem) => problem.subject));
  /** @type {Map<string, number>} */
  const seen = new Map();
  rows = routes.map((route) => {
    // Routes that differ only in a value of `when` look alike here, since the API leaves values out.
    const identity = [routeLabel(route), route.name, ...route.when].join("\n");
    seen.set(identity, (seen.get(identity) ?? 0) + 1);
    const weights = route.upstreams.reduce((total, { weight }) => total + weight, 0) || 1;
    const targets = route.upstreams.map(({ name, weight }) => {
      return { backends: [], ...pools.get(name), name, share: weight / weights };
    });
    return {
      key: `${identity}\n${seen.get(identity)}`,
      route,
      targets,
      backends: targets.flatMap((target) => target.backends),
      load: loads.get(route.name) ?? IDLE,
      faulty: subjects.has(route.source) || targets.some((target) => subjects.has(target.name)),
    };
  });
  rows.sort((a, b) => compare(a.key, b.key));
  render();
}

/** @returns {View<string>} */
function pipView() {
  const node = el("i");
  return { node, update: (className) => put(node, "", className) };
}

/** @returns {View<Roll>} */
function rollView() {
  const [name, change, bar, progress] = [el("b"), el("span", "accent"), el("div", "pips"), el("small")];
  const showPips = list(bar, () => "", pipView);
  return {
    node: el("li", "", el("p", "pair", name, " ", change), bar, progress),
    update({ name: upstream, backends, revisions }) {
      const newest = revisions[revisions.length - 1];
      const fresh = backends.filter((backend) => backend.revision === newest);
      const unwell = fresh.filter((backend) => backend.state !== "healthy").length;
      put(name, upstream);
      put(change, revisions.join(" → "));
      const warning = unwell ? `, ${unwell} of them not healthy` : "";
      put(progress, `${fresh.length} of ${plural(backends.length, "backend")} on ${newest}${warning}`);
      const pips = Math.min(backends.length, MOST_PIPS);
      const scaled = (/** @type {number} */ count) => (count * pips) / backends.length;
      const [well, all] = [scaled(fresh.length - unwell), scaled(fresh.length)];
      showPips(Array.from({ length: pips }, (_, at) => (at < well ? "accent" : at < all ? "warn" : "")));
    },
  };
}

/** @returns {View<Rolled>} */
function rolledView() {
  const [what, when] = [el("span", "dot good"), el("small")];
  return {
    node: el("li", "pair", what, " ", when),
    update({ name, revision, time }) {
      put(what, `${name} is on ${revision}`);
      put(when, clock(time));
    },
  };
}

const showRolls = list(byId("rolls"), (roll) => roll.name, rollView);
const showRolled = list(byId("rolled"), ({ name, time }) => `${name}\n${time.getTime()}`, rolledView);

/** @param {Upstream[]} upstreams */
export function showDeployments(upstreams) {
  const all = upstreams.map((upstream) => ({ ...upstream, revisions: revisionsOf(upstream.backends) }));
  const finished = all.filter(({ name, revisions }) => {
    return revisions.length === 1 && revisionsBefore.get(name)?.some((old) => old !== revisions[0]);
  });
  revisionsBefore = new Map(all.map(({ name, revisions }) => [name, revisions]));
  const news = finished.map(({ name, revisions }) => ({ name, revision: revisions[0], time: new Date() }));
  rolled = [...news, ...rolled].slice(0, MOST_ROLLED);

  const rolls = all.filter(({ revisions }) => revisions.length > 1);
  showRolls(rolls);
  showRolled(rolled);
  put(byId("roll-count"), rolls.length ? `${rolls.length} rolling` : "");
  byId("no-rolls").hidden = rolls.length > 0;
}

for (const id of ["filter", "order", "troubled"]) {
  byId(id).addEventListener(id === "filter" ? "input" : "change", () => {
    limit = PAGE;
    render();
  });
}

byId("more").addEventListener("click", () => {
  const first = limit;
  limit += PAGE;
  render();
  // The button may be gone now, and a keyboard user wants to go on from the first new row.
  byId("route-table").querySelectorAll("button")[first]?.focus();
});

document.addEventListener("keydown", (event) => {
  const typing = event.target instanceof Element && event.target.matches("input, textarea, select");
  if (event.key !== "/" || typing || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  byId("filter").focus();
});
