// Groups the rows of a summary.

/**
 * Groups items by a key, with the largest group first.
 * @template Item
 * @param {Item[]} items
 * @param {(item: Item) => string} keyOf
 */
export const groupsBySize = (items, keyOf) =>
  [...Map.groupBy(items, keyOf)].sort(([, one], [, other]) => other.length - one.length);
