// Ties the page's events to what they do, and keeps the list and an open log current.

import { addDefinition, byId } from "./dom.js";
import { restoreDraft, saveDraft } from "./draft.js";
import { cancelRelaunch, launch, openRelaunch, stop } from "./forms.js";
import { focusLike, refreshList } from "./list.js";
import { openViewer, refreshViewer } from "./viewer.js";

const EVERY = 2000;

/** @type {Element | null} The control that opened a dialog. */
let opener = null;

document.addEventListener("click", (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  if (target.matches(".another")) {
    addDefinition(/** @type {Element} */ (target.closest("form"))).focus();
  } else if (target.matches("button") && event.detail > 1) {
    // The second click of a double click.
    event.preventDefault();
  } else if (target.id === "cancel") {
    cancelRelaunch();
  } else if (target.matches("a.view") && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    opener = target;
    openViewer(target.getAttribute("href") ?? "", target.dataset.title ?? "");
  }
});

document.addEventListener("input", (event) => {
  const form = /** @type {HTMLElement} */ (event.target).closest(".launcher");
  if (form) saveDraft(form);
});

document.addEventListener("submit", (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  const button = /** @type {HTMLButtonElement} */ (event.submitter ?? form.querySelector(".primary"));
  // A parameter's name could hide a property of the form.
  const action = form.getAttribute("action");
  if (action === null) return;
  event.preventDefault();
  if (action === "/launch") {
    launch(form, button);
  } else if (action === "/terminate") {
    stop(form, button);
  } else {
    opener = button;
    openRelaunch(button.value);
  }
});

for (const dialog of document.querySelectorAll("dialog")) {
  // The browser gives the focus back itself, unless the list has replaced the opener meanwhile.
  dialog.addEventListener("close", () => {
    if (opener && !opener.isConnected) focusLike(opener);
  });
}

/** @param {() => Promise<void>} refresh */
async function repeat(refresh) {
  for (;;) {
    if (!document.hidden) await refresh();
    await new Promise((resolve) => setTimeout(resolve, EVERY));
  }
}

restoreDraft(byId("launcher"));
repeat(refreshList);
repeat(refreshViewer);
