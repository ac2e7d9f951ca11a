import { h, instead } from "../dom.js";
import { aside, field, note } from "../parts.js";

/**
 * @param {string | undefined} cause Why the last token did not serve.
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
    { class: "card sign-in", submit: instead(() => signIn(secret.value.trim())) },
    h("h1", {}, "Sign in"),
    cause && h("div", { role: "alert" }, note("bad", cause)),
    field("Token", secret),
    h("button", { type: "submit", class: "primary" }, "Sign in"),
    aside("An operator makes one with", h("br"), h("code", {}, "floodwall token add NAME")),
  );
  return { title: "Sign in", content: form };
}
