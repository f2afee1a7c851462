// Keeps the list current, and says so when it cannot.

import { cause, read } from "./ask.js";
import { byId, parse, say } from "./dom.js";

const list = byId("list");
/** Answers can overtake each other, so requests are numbered. */
let lastAsked = 0;
let lastShown = 0;
/** @type {Date | null} */
let updated = null;

export async function refreshList() {
  lastAsked += 1;
  const number = lastAsked;
  /** @param {string} why */
  const warn = (why) => {
    if (number < lastShown) return;
    const state = updated ? `is from ${updated.toLocaleTimeString()} and may be out of date` : "has not loaded";
    say(byId("stale"), `This list ${state}. ${why}`);
    list.classList.add("old");
  };
  try {
    const { text } = await read("/list", warn);
    if (number < lastShown) return;
    lastShown = number;
    show(parse(text));
    updated = new Date();
    say(byId("stale"), "");
    list.classList.remove("old");
  } catch (error) {
    warn(cause(error));
  }
}

/**
 * Only previews that have changed are replaced, so that a selection in the others stays.
 * @param {Element[]} fresh
 */
function show(fresh) {
  const shown = [...list.children];
  const focused = list.contains(document.activeElement) ? document.activeElement : null;
  if (updated) announce(shown, fresh);
  const wanted = fresh.map((item) => shown.find((old) => old.isEqualNode(item)) ?? item);
  for (const item of shown) {
    if (!wanted.includes(item)) item.remove();
  }
  for (const [at, item] of wanted.entries()) {
    if (list.children[at] !== item) list.insertBefore(item, list.children[at] ?? null);
  }
  if (focused && !focused.isConnected) focusLike(focused);
}

/**
 * Tells a screen reader of each preview whose state has changed.
 * @param {Element[]} before
 * @param {Element[]} after
 */
function announce(before, after) {
  /** @param {Element} item */
  const summary = (item) => {
    const states = [...item.querySelectorAll(".state")].map((state) => state.textContent);
    return `${item.getAttribute("data-name")}: ${states.join(", ")}.`;
  };
  const known = new Set(before.map(summary));
  const news = after.filter((item) => item.hasAttribute("data-name") && !known.has(summary(item)));
  if (news.length > 0) say(byId("changes"), news.map(summary).join(" "));
}

/**
 * Gives the focus to the control that has taken the place of `old`, or else to one near it.
 * @param {Element} old
 */
export function focusLike(old) {
  const name = old.closest("[data-name]")?.getAttribute("data-name");
  const item = [...list.children].find((candidate) => candidate.getAttribute("data-name") === name);
  const near = /** @type {HTMLElement[]} */ ([...(item?.querySelectorAll("[data-focus]") ?? [])]);
  const same = near.find((control) => control.dataset.focus === old.getAttribute("data-focus"));
  (same ?? near[0] ?? byId("running-title")).focus({ preventScroll: true });
}
