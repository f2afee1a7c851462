// Launch, Relaunch and Stop. No field is ever emptied, and nothing that runs is lost without a question.

import { cause, read, send } from "./ask.js";
import { byId, controls, parse, say } from "./dom.js";
import { dropDraft, restoreDraft } from "./draft.js";
import { refreshList } from "./list.js";

/** @import { Refusal } from "./ask.js" */

/** Names the launch that the user has agreed to lose. The server refuses to touch a newer one. */
const CONFIRMED = "page[confirmed]";

const relaunch = /** @type {HTMLDialogElement} */ (byId("relaunch"));
/** The previews that are being stopped. Their buttons cannot remember it, since the list replaces them. */
const stopping = new Set();
/** How often the dialog has opened, so that a late answer for an earlier time is dropped. */
let openings = 0;

/**
 * @param {HTMLFormElement} form
 * @param {HTMLElement} button
 */
export async function launch(form, button) {
  // A disabled button would lose the focus.
  if (button.ariaDisabled === "true") return;
  button.ariaDisabled = "true";
  const body = fieldsOf(form, button);
  const name = (body.get("subdomain") ?? "").trim().toLowerCase();
  const outcome = form.querySelector(".outcome");
  const isRelaunch = relaunch.contains(form);
  clearMessages();
  showErrors(form, {});
  say(outcome, "Launching…");
  const refusal = await sendConfirmed("/launch", body, "Replace it? It keeps serving until the new tasks are ready.");
  button.ariaDisabled = null;
  const isShown = !isRelaunch || (relaunch.open && form.isConnected);
  if (refusal === null && isRelaunch) {
    dropDraft(form);
    if (isShown) relaunch.close();
    say(byId("done"), `Relaunched ${name}.`);
  } else if (refusal === null) {
    say(outcome, `Launched ${name}. The list shows how it starts.`);
  } else if (refusal.running) {
    say(outcome, `Nothing was launched, and ${name} runs as before.`);
  } else if (isShown) {
    say(outcome, "");
    showErrors(form, refusal);
  } else {
    say(byId("notice"), refusal.doubt ?? `The relaunch of ${name} failed. ${words(refusal)}`);
  }
  await refreshList();
}

/**
 * @param {HTMLFormElement} form
 * @param {HTMLButtonElement} button
 */
export async function stop(form, button) {
  const name = button.value;
  const body = fieldsOf(form, button);
  if (stopping.has(name) || !confirm(`Stop ${name}? Whatever its tasks hold is lost.`)) return;
  stopping.add(name);
  clearMessages();
  say(byId("done"), `Stopping ${name}…`);
  const refusal = await sendConfirmed("/terminate", body, "That is not the launch that the list showed. Stop it?");
  stopping.delete(name);
  if (refusal === null) {
    say(byId("done"), `Stopped ${name}.`);
  } else if (refusal.running) {
    say(byId("done"), `${name} was not stopped.`);
  } else {
    say(byId("done"), "");
    say(byId("notice"), refusal.doubt ?? `Stopping ${name} failed. ${words(refusal)}`);
  }
  await refreshList();
}

/**
 * Shows a second form, with the values of the preview's launch. The first keeps what is typed into it.
 * @param {string} name
 */
export async function openRelaunch(name) {
  openings += 1;
  const opening = openings;
  const place = byId("relaunch-form");
  /** @param {string} text */
  const tell = (text) => {
    if (opening === openings) say(place, text);
  };
  say(byId("relaunch-title"), `Relaunch ${name}`);
  tell("Loading…");
  relaunch.showModal();
  try {
    const { text } = await read(`/launcher?${new URLSearchParams({ subdomain: name })}`, tell);
    if (opening !== openings) return;
    const [form] = parse(text);
    place.replaceChildren(form);
    if (restoreDraft(form)) say(form.querySelector(".outcome"), "These are your earlier edits. Cancel discards them.");
    controls(form)[0]?.focus();
  } catch (error) {
    tell(cause(error));
  }
}

export function cancelRelaunch() {
  const form = relaunch.querySelector(".launcher");
  if (form) dropDraft(form);
}

/**
 * Asks each time that the server finds a launch which the user has not agreed to lose.
 * @param {string} url
 * @param {URLSearchParams} body
 * @param {string} question
 */
async function sendConfirmed(url, body, question) {
  for (;;) {
    const refusal = await send(url, body);
    if (!refusal?.running || !confirm(`${refusal.running.description}\n\n${question}`)) return refusal;
    body.set(CONFIRMED, refusal.running.launch);
  }
}

/**
 * Puts each error beside its field, and the focus into the first of those.
 * @param {HTMLFormElement} form
 * @param {Refusal} refusal
 */
function showErrors(form, refusal) {
  const errors = refusal.fields ?? [];
  const all = controls(form);
  for (const control of all) {
    const error = errors.find(({ name }) => name === control.name);
    control.ariaInvalid = error ? "true" : null;
    say(control.closest(".field")?.querySelector(".error"), error?.text ?? "");
  }
  const homeless = errors.filter(({ name }) => all.every((control) => control.name !== name));
  let summary = refusal.doubt ?? "";
  if (refusal.message) summary = `The launch failed. ${refusal.message}`;
  else if (homeless.length > 0) summary = `Nothing was launched. ${words({ fields: homeless })}`;
  else if (errors.length > 0) summary = "Nothing was launched. Correct the marked fields.";
  say(form.querySelector(".failure"), summary);
  all.find((control) => control.ariaInvalid)?.focus();
}

/** What the last action left is no longer news. */
function clearMessages() {
  say(byId("notice"), "");
  say(byId("done"), "");
  say(document.querySelector("#launcher .outcome"), "");
}

/** @param {Refusal} refusal */
const words = (refusal) => refusal.message ?? (refusal.fields ?? []).map(({ text }) => text).join(" ");

/**
 * @param {HTMLFormElement} form
 * @param {HTMLElement} button
 */
function fieldsOf(form, button) {
  const body = new URLSearchParams();
  for (const [name, value] of new FormData(form, button)) body.append(name, String(value));
  return body;
}
