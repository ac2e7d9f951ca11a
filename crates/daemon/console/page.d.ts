// The types that main.js and the pages share.

/** The argument of the function that builds a page. */
interface PageContext {
  /** Who is signed in. */
  identity: Api.Identity;
  /** What follows the page's name in the URL, such as a rule's id. */
  pathParam: string;
  query: URLSearchParams;
  /** Aborted when the user leaves the page. */
  signal: AbortSignal;
}

interface Page {
  title: string;
  content: Child;
}

/** One page of a list, with the next page's query if there is one. */
interface ListPage<Row> {
  rows: Row[];
  total: number;
  next: URLSearchParams | null;
}

/** Content for an element. Falsy values are skipped and arrays are flattened. */
type Child = Node | string | null | undefined | false | Child[];
