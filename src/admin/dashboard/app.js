// Polls the admin API, and shows the status, the problems and the certificates.

import { Traffic, showTraffic } from "./charts.js";
import { byId, clock, duration, el, list, plural, put } from "./dom.js";
import { wireExplain } from "./explain.js";
import { showDeployments, showRoutes } from "./routes.js";

/**
 * The shapes of src/admin/view.rs.
 * @typedef {object} Overview
 * @property {string} version
 * @property {boolean} ready
 * @property {boolean} draining
 * @property {Route[]} routes
 * @property {Upstream[]} upstreams
 * @property {Problem[]} problems
 * @property {Certificate[]} [certificates]
 *
 * @typedef {object} Route
 * @property {string} name
 * @property {string} source
 * @property {string[]} hosts
 * @property {string} path
 * @property {string[]} when
 * @property {string | null} auth
 * @property {string} action
 * @property {{name: string, weight: number}[]} upstreams
 *
 * @typedef {object} Backend
 * @property {string} address
 * @property {string | null} task
 * @property {string | null} zone
 * @property {string | null} revision
 * @property {string} state
 * @property {number} in_flight
 * @property {number} age_seconds
 * @property {{reason: string, evidence: string} | null} ejection
 * @property {boolean} standing_by
 *
 * @typedef {{name: string, asleep?: boolean, backends: Backend[]}} Upstream
 * @typedef {{subject: string, message: string}} Problem
 * @typedef {{name: string, expires_in_seconds: number, source: string}} Certificate
 */

/** @import {View} from "./dom.js" */

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const EXPIRY_WARNING_SECONDS = 14 * 86400;

const traffic = new Traffic();
let paused = false;
/** @type {Date | undefined} */
let updated;

/** @param {string} path */
async function get(path) {
  // The page's own URL may hold a login, and fetch refuses a URL that inherits one.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new Error("berthgate does not answer");
  });
  if (!response.ok) throw new Error((await response.text()).trim().slice(0, 300) || `status ${response.status}`);
  return response.json();
}

/** @returns {View<Problem>} */
function problemView() {
  const [subject, message] = [el("b"), el("span")];
  return {
    node: el("li", "", subject, " ", message),
    update(problem) {
      put(subject, problem.subject);
      put(message, problem.message);
    },
  };
}

/** @returns {View<Certificate>} */
function certificateView() {
  const [name, expiry, source] = [el("b"), el("span"), el("small")];
  return {
    node: el("li", "", el("p", "pair", name, " ", expiry), source),
    update(certificate) {
      const left = certificate.expires_in_seconds;
      put(name, certificate.name);
      put(source, certificate.source);
      if (left <= 0) put(expiry, "expired", "dot bad");
      else put(expiry, `${duration(left)} left`, left < EXPIRY_WARNING_SECONDS ? "dot warn" : "dot good");
    },
  };
}

const showProblems = list(byId("problem-list"), ({ subject, message }) => `${subject}\n${message}`, problemView);
const showCertificates = list(byId("certificate-list"), ({ name }) => name, certificateView);

/**
 * @param {string} text
 * @param {string} tone
 */
function showStatus(text, tone) {
  put(byId("status"), text, `badge dot ${tone}`);
  document.title = `${text} · berthgate`;
}

/**
 * @param {Overview} overview
 * @param {import("./charts.js").Stats} stats
 */
function show(overview, stats) {
  const { problems, upstreams, certificates = [] } = overview;
  if (overview.draining) showStatus("Draining", "warn");
  else if (!overview.ready) showStatus("Starting", "warn");
  else if (problems.length) showStatus(`Ready, ${plural(problems.length, "problem")}`, "warn");
  else showStatus("Ready", "good");
  const starting = !overview.ready && !overview.draining;
  put(byId("notice"), starting ? "Every request gets 503 until discovery has answered." : "");

  const backends = upstreams.flatMap((upstream) => upstream.backends);
  const healthy = backends.filter((backend) => backend.state === "healthy").length;
  put(byId("healthy"), `${healthy}/${backends.length}`, healthy < backends.length ? "warn" : "");
  put(byId("connections"), stats.connections.toLocaleString("en"));
  put(byId("uptime"), duration(stats.seconds));
  put(byId("version"), overview.version);

  byId("problems").hidden = problems.length === 0;
  put(byId("problem-count"), String(problems.length));
  showProblems(problems);
  byId("certificates").hidden = certificates.length === 0;
  showCertificates([...certificates].sort((a, b) => a.expires_in_seconds - b.expires_in_seconds));

  showTraffic(traffic);
  showRoutes(overview, traffic.routes);
  showDeployments(upstreams);
}

async function refresh() {
  let overview, stats;
  try {
    // A tab out of sight keeps its graphs going, but spares berthgate the large answer.
    [overview, stats] = await Promise.all([document.hidden || paused ? null : get("api/routes"), get("api/stats")]);
  } catch (error) {
    traffic.interrupt();
    if (paused) return;
    showStatus("Connection lost", "bad");
    const age = updated ? ` This page shows the state at ${clock(updated)}.` : "";
    put(byId("notice"), `Connection lost: ${/** @type {Error} */ (error).message}.${age} Trying again.`);
    document.body.classList.add("stale");
    return;
  }
  traffic.add(stats);
  if (!overview || paused) return;
  updated = new Date();
  document.body.classList.remove("stale");
  show(overview, stats);
}

// Each poll waits for the last, so a slow berthgate never has them pile up.
function poll() {
  refresh().finally(() => setTimeout(poll, POLL_MS));
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  put(byId("pause"), paused ? "Resume" : "Pause");
  showStatus(paused ? "Paused" : "Connecting", "muted");
});

wireExplain(get);
poll();
