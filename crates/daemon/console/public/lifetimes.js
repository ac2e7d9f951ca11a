// The lifetimes that the console offers for a rule or a blackhole.

export const DEFAULT_LIFETIME = "1h";

/**
 * Values of `for`, with their labels.
 * @type {[string, string][]}
 */
export const LIFETIMES = [
  ["10m", "10 minutes"],
  ["1h", "1 hour"],
  ["6h", "6 hours"],
  ["1d", "1 day"],
  ["7d", "7 days"],
];
