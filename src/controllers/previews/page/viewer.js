// The dialog that shows logs or a trace. What goes wrong is said above the lines, and never in their place.

import { cause, read } from "./ask.js";
import { byId, say } from "./dom.js";

const viewer = /** @type {HTMLDialogElement} */ (byId("viewer"));
const box = byId("viewer-text");
const note = byId("viewer-note");
/** A new object each time that the dialog opens, so that a late answer for the last time is dropped. */
let viewed = { url: "", loading: false };

/**
 * @param {string} url
 * @param {string} title
 */
export function openViewer(url, title) {
  viewed = { url, loading: false };
  say(byId("viewer-title"), title);
  say(box, "");
  viewer.showModal();
  say(note, "Loading…");
  refreshViewer();
}

export async function refreshViewer() {
  const asked = viewed;
  const isLog = asked.url.startsWith("/logs");
  // A trace is read once.
  if (!viewer.open || asked.loading || (!isLog && box.textContent)) return;
  /** @param {string} why */
  const warn = (why) => {
    if (asked === viewed) say(note, box.textContent ? `Newer lines may be missing. ${why}` : why);
  };
  asked.loading = true;
  try {
    const { text, headers } = await read(asked.url, warn);
    if (asked !== viewed) return;
    show(text, isLog);
    if (headers.get("x-berthgate-tasks") === "stopped") {
      say(note, "These tasks have stopped. After a relaunch, open the logs again for the new ones.");
    } else {
      say(note, box.textContent ? "" : "There are no lines yet.");
    }
  } catch (error) {
    warn(cause(error));
  } finally {
    asked.loading = false;
  }
}

/**
 * @param {string} text
 * @param {boolean} follow Whether a reader at the end stays at the end.
 */
function show(text, follow) {
  const before = box.textContent ?? "";
  if (text === "" || text === before) return;
  const atEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 4;
  // Adding to the lines keeps what the reader has selected.
  if (text.startsWith(before)) box.append(text.slice(before.length));
  else box.textContent = text;
  if (atEnd && follow) box.scrollTop = box.scrollHeight;
}
