// Small helpers for the document.

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Leaves a text that is the same alone, so that a live region does not announce it again.
 * @param {Element | null | undefined} element
 * @param {string} text
 */
export function say(element, text) {
  if (element && element.textContent !== text) element.textContent = text;
}

/**
 * The elements of a piece of the page that the server has rendered.
 * @param {string} html
 */
export const parse = (html) => [...new DOMParser().parseFromString(html, "text/html").body.children];

/**
 * What people can type in or choose from.
 * @param {Element} form
 */
export const controls = (form) =>
  /** @type {(HTMLInputElement | HTMLSelectElement)[]} */ ([...form.querySelectorAll(".field :is(input, select)")]);

/**
 * Adds an empty field for a task definition.
 * @param {Element} form
 */
export function addDefinition(form) {
  const last = /** @type {HTMLInputElement} */ ([...form.querySelectorAll("[name=taskdef]")].at(-1));
  const added = /** @type {HTMLInputElement} */ (last.cloneNode());
  added.value = "";
  added.removeAttribute("aria-invalid");
  last.after(added);
  return added;
}
