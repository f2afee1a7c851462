// Requests to the server, and words for the ways in which they fail.

/** After this many milliseconds without an answer, what the page shows is marked as old. */
const SLOW = 4000;
/** When a request is given up. A launch may try ECS for longer than a list does. */
const LONGEST_READ = 30_000;
const LONGEST_ACTION = 90_000;

/**
 * Why the server did not launch or stop.
 * @typedef {object} Refusal
 * @property {{name: string, text: string}[]} [fields] What is wrong with each field.
 * @property {{launch: string, description: string}} [running] A launch that the user has not agreed to lose.
 * @property {string} [message] Any other cause.
 * @property {string} [doubt] Why it is not known whether it was done.
 */

/**
 * @param {string} url
 * @param {number} longest
 * @param {RequestInit} [options]
 */
async function request(url, longest, options) {
  try {
    // The page's own address may hold a password, which fetch refuses.
    const response = await fetch(new URL(url, location.origin), { ...options, signal: AbortSignal.timeout(longest) });
    return { response, text: await response.text() };
  } catch {
    throw new Error("The server does not answer.");
  }
}

/**
 * @param {Response} response
 * @param {string} text
 */
function failure(response, text) {
  if (response.status === 401) return "The login has ended. Reload the page.";
  // Something in front of the server may answer with a whole page.
  const isText = response.headers.get("content-type")?.startsWith("text/plain");
  return isText ? text.trim() : `The server answered with status ${response.status}.`;
}

/** @param {unknown} error */
export const cause = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @param {string} url
 * @param {(cause: string) => void} whenSlow Called if the answer takes long. It is still waited for.
 */
export async function read(url, whenSlow) {
  const timer = setTimeout(() => whenSlow("The server is slow to answer."), SLOW);
  try {
    const { response, text } = await request(url, LONGEST_READ);
    if (!response.ok) throw new Error(failure(response, text));
    return { text, headers: response.headers };
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Sends a form.
 * @param {string} url
 * @param {URLSearchParams} body
 * @returns {Promise<Refusal | null>} Null if it was done.
 */
export async function send(url, body) {
  const advice = "It may have been done all the same, so look at the list before you try again.";
  try {
    const options = { method: "POST", body, headers: { "X-Berthgate-Page": "1" } };
    const { response, text } = await request(url, LONGEST_ACTION, options);
    if (response.status !== 401 && response.headers.get("content-type") === "application/json") {
      const answer = JSON.parse(text);
      return response.ok ? null : { message: answer.result, ...answer };
    }
    const words = failure(response, text);
    return response.status >= 500 ? { doubt: `${words} ${advice}` } : { message: words };
  } catch (error) {
    return { doubt: `${cause(error)} ${advice}` };
  }
}
