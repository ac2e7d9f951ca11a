import { field, hint, note } from "../components.js";
import { h, onSubmit } from "../dom.js";

/**
 * @param {string | undefined} cause Why the last token was refused.
 * @param {(secret: string) => void} signIn
 * @returns {Page}
 */
export function signInPage(cause, signIn) {
  const secret = h("input", {
    name: "token",
    type: "password",
    class: "code",
    required: true,
    autofocus: true,
    autocomplete: "current-password",
    pattern: String.raw`\s*[!-~]+\s*`,
  });
  const form = h(
    "form",
    { class: "card sign-in", submit: onSubmit(() => signIn(secret.value.trim())) },
    h("h1", {}, "Sign in"),
    cause && h("div", { role: "alert" }, note("bad", cause)),
    field("Token", secret),
    h("button", { type: "submit", class: "primary" }, "Sign in"),
    hint("An operator makes one with", h("br"), h("code", {}, "floodwall token add NAME")),
  );
  return { title: "Sign in", content: form };
}
