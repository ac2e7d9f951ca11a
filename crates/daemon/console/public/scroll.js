// Returns to where a page was scrolled when a link was followed. The browser cannot, as the page's rows
// arrive after it has tried.

/** For how many milliseconds a page may take to grow long enough. */
const PATIENCE = 5000;

history.scrollRestoration = "manual";
addEventListener("click", ({ target }) => {
  if (target instanceof Element && target.closest("a[href^='#']"))
    history.replaceState({ ...history.state, scrollY }, "");
});

/**
 * Scrolls a new page to its top, or to where it was left.
 * @param {AbortSignal} pageSignal
 */
export function restoreScroll(pageSignal) {
  const wanted = history.state?.scrollY ?? 0;
  scrollTo(0, wanted);
  if (!wanted) return;
  const observer = new ResizeObserver(() => scrollTo(0, wanted));
  const stop = () => observer.disconnect();
  const signal = AbortSignal.any([pageSignal, AbortSignal.timeout(PATIENCE)]);
  observer.observe(/** @type {Element} */ (document.querySelector("#page > *")));
  signal.addEventListener("abort", stop);
  for (const name of ["wheel", "pointerdown", "keydown"]) addEventListener(name, stop, { signal });
}
