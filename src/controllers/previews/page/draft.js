// Keeps what is typed into a form for as long as the tab is open, so that a reload or a new login loses nothing.
// Masked values are never stored.

import { addDefinition, controls } from "./dom.js";

/** @param {Element} form */
const key = (form) => `draft:${form.getAttribute("data-draft")}`;

/** @param {Element} form */
const stored = (form) => controls(form).filter((control) => control.type !== "password");

/**
 * A browser may forbid storage, or have no room. The page then works without drafts.
 * @template T
 * @param {(storage: Storage) => T} use
 */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

/** @param {Element} form */
export function saveDraft(form) {
  const pairs = stored(form).map((control) => [control.name, control.value]);
  withStorage((storage) => storage.setItem(key(form), JSON.stringify(pairs)));
}

/** @param {Element} form */
export function dropDraft(form) {
  withStorage((storage) => storage.removeItem(key(form)));
}

/**
 * Says whether there was a draft.
 * @param {Element} form
 */
export function restoreDraft(form) {
  /** @type {[string, string][] | null} */
  const pairs = withStorage((storage) => JSON.parse(storage.getItem(key(form)) ?? "null"));
  const unfilled = new Set(stored(form));
  for (const [name, value] of pairs ?? []) {
    let control = [...unfilled].find((candidate) => candidate.name === name);
    if (!control && name === "taskdef") control = addDefinition(form);
    if (!control) continue;
    control.value = value;
    unfilled.delete(control);
  }
  return pairs !== null;
}
