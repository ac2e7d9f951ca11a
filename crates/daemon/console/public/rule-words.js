// Between a line of rule text and the fields of a form. Only the daemon judges whether the words mean anything.

/**
 * The value that follows each of `names`, and the words that are left.
 * @param {string} text
 * @param {string[]} names
 */
export function pickOut(text, names) {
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
 * The opposite of `pickOut`.
 * @param {[string, string][]} values
 * @param {string} rest
 */
export function putTogether(values, rest) {
  // Spaces around an operator are closed up. Any other is left for the daemon to point at, as `5 3` is not `53`.
  const tidy = (/** @type {string} */ value) => value.trim().replace(/\s*([,&|+<>=!-])\s*/g, "$1");
  const given = values.filter(([, value]) => value.trim());
  return [...given.map(([name, value]) => `${name} ${tidy(value)}`), rest.trim()].filter(Boolean).join(" ");
}

/**
 * A rule's match and its actions, without any comment.
 * @param {string} text
 * @returns {[string, string]}
 */
export function halves(text) {
  const [match = "", ...actions] = text.replace(/#.*/g, "").split(/(?:^|\s)then(?:\s|$)/);
  return [match.trim(), actions.join(" then ").trim()];
}
