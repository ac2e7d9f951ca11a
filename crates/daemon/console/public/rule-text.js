// Converts between a line of rule text and a form's fields. Validating the words is left to the daemon.

/**
 * Returns the value that follows each of `names`, and the words that are left.
 * @param {string} text
 * @param {string[]} names
 */
export function extractValues(text, names) {
  const words = text.split(/\s+/).filter(Boolean);
  /** @type {Map<string, string>} */
  const values = new Map();
  const rest = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const value = names.includes(word) && !values.has(word) ? words.shift() : undefined;
    if (value === undefined) rest.push(word);
    else values.set(word, value);
  }
  return { values, rest: rest.join(" ") };
}

/**
 * The inverse of `extractValues`.
 * @param {[string, string][]} values
 * @param {string} rest
 */
export function joinValues(values, rest) {
  // Spaces around an operator are removed. Others stay for the daemon to report, as `5 3` is not `53`.
  const tidy = (/** @type {string} */ value) => value.trim().replace(/\s*([,&|+<>=!-])\s*/g, "$1");
  const given = values.filter(([, value]) => value.trim());
  return [...given.map(([name, value]) => `${name} ${tidy(value)}`), rest.trim()].filter(Boolean).join(" ");
}

/**
 * Splits a rule into its match and its actions, dropping any comment.
 * @param {string} text
 * @returns {[string, string]}
 */
export function splitRule(text) {
  const [match = "", ...actions] = text.replace(/#.*/g, "").split(/(?:^|\s)then(?:\s|$)/i);
  return [match.trim(), actions.join(" then ").trim()];
}
