import { errorMessage } from "../api.js";
import { empty, heading, hint, note } from "../components.js";
import { h } from "../dom.js";
import { RuleEditor } from "../rule-editor.js";
import { newRule, ruleToAddAgain, ruleToEdit } from "../rule-origin.js";

/**
 * Adds rules. With `edit=ID` in the query it edits a rule, and with `again=ID` it starts from one that is gone.
 * @param {PageContext} context
 * @returns {Page}
 */
export function addPage(context) {
  const [editId, goneId] = [context.query.get("edit"), context.query.get("again")];
  const id = editId || goneId;
  const title = editId ? "Edit a rule" : "Add a rule";
  const back =
    id && h("a", { class: "button", href: `#/rules/${encodeURIComponent(id)}` }, "Back to the rule");
  const page = (/** @type {Child} */ body) => ({ title, content: [heading(title, back), body] });
  if (context.identity.read_only) return page(empty("Your token is read-only."));
  if (!id) return page(new RuleEditor(newRule(context.query), context).element);

  const body = h("div", { class: "stack" }, hint("Loading…"));
  (editId ? ruleToEdit : ruleToAddAgain)(id, context).then(
    (origin) =>
      body.replaceChildren(note("plain", introduction(origin)), new RuleEditor(origin, context).element),
    (error) => body.replaceChildren(note("bad", errorMessage(error))),
  );
  return page(body);
}

/** @param {import("../rule-origin.js").Origin} origin */
function introduction({ edited, observe }) {
  const holder = edited?.hold.holder ?? "operator";
  return [
    edited
      ? "Whatever you do not change stays as it is."
      : "This is the rule as the log last had it, to add in your name.",
    observe && (edited ? "The rule is only observed." : "It was only observed."),
    holder !== "operator" && `Its holder is ${holder}.`,
  ]
    .filter(Boolean)
    .join(" ");
}
