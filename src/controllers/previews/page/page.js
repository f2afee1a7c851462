// Keeps the list and an open log current, and sends the forms without leaving the page.

const EVERY = 2000;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const viewer = /** @type {HTMLDialogElement} */ (byId("viewer"));
/** The URL of what the viewer shows. */
let viewed = "";

/**
 * @param {string} url
 * @param {RequestInit} [options]
 * @returns {Promise<string>}
 */
async function ask(url, options) {
  // The page's own address may hold a password, which fetch refuses.
  const response = await fetch(new URL(url, location.origin), options);
  const text = await response.text();
  if (!response.ok) throw new Error(response.status === 401 ? "The login has ended. Reload the page." : text);
  return text;
}

/** @param {unknown} error */
const cause = (error) => (error instanceof Error ? error.message : String(error));

/** Only previews that have changed are replaced, so that the focus stays where it is. */
async function refreshList() {
  try {
    const fresh = [...new DOMParser().parseFromString(await ask("/list"), "text/html").body.children];
    const list = byId("list");
    const shown = [...list.children];
    const wanted = fresh.map((item) => shown.find((old) => old.isEqualNode(item)) ?? item);
    shown.filter((item) => !wanted.includes(item)).forEach((item) => item.remove());
    wanted.forEach((item, at) => list.children[at] === item || list.insertBefore(item, list.children[at] ?? null));
    byId("stale").textContent = "";
  } catch (error) {
    byId("stale").textContent = `This list may be old: ${cause(error)}`;
  }
}

async function refreshViewer() {
  const [url, box] = [viewed, byId("viewer-text")];
  const text = (await ask(url).catch(cause)) || "There are no lines yet.";
  if (url !== viewed || text === box.textContent) return;
  const atEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 4;
  box.textContent = text;
  if (atEnd && url.startsWith("/logs")) box.scrollTop = box.scrollHeight;
}

document.addEventListener("click", (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  if (target.id === "another") {
    const field = /** @type {HTMLInputElement} */ (target.previousElementSibling?.cloneNode());
    field.value = "";
    target.before(field);
    field.focus();
  } else if (target.matches("a.view") && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    viewed = target.getAttribute("href") ?? "";
    byId("viewer-title").textContent = target.dataset.title ?? "";
    byId("viewer-text").textContent = "Loading";
    viewer.showModal();
    refreshViewer();
  }
});

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  const button = /** @type {HTMLButtonElement} */ (event.submitter);
  // A parameter's name could hide a property of the form.
  const action = form.getAttribute("action");
  if (action === null) return;
  event.preventDefault();
  if (action === "/terminate" && !confirm(`Stop ${button.value}?`)) return;
  const body = new URLSearchParams();
  new FormData(form, button).forEach((value, name) => body.append(name, String(value)));
  button.disabled = true;
  byId("notice").textContent = await ask(action, { method: "POST", body, headers: { "Hx-Request": "true" } }).then(
    () => "",
    cause,
  );
  button.disabled = false;
  await refreshList();
});

for (;;) {
  if (!document.hidden) {
    await Promise.all([refreshList(), viewer.open && viewed.startsWith("/logs") && refreshViewer()]);
  }
  await new Promise((resolve) => setTimeout(resolve, EVERY));
}
