// What the console reads of the API's JSON. docs/commands.md and docs/api.md describe the fields.

declare namespace Api {
  type State = "active" | "backup" | "invalid" | "refused" | "unenforced" | "observed";

  interface Identity {
    name: string;
    read_only: boolean;
    prefixes: string[] | null;
  }

  interface Status {
    version: string;
    asn?: number;
    router_id?: string;
    rules: Record<State, number>;
    inherited?: { rules: number; until: string } | null;
    store_problem?: string | null;
    interfaces?: { name: string; hook: string | null; mode: string; problem: string | null }[];
  }

  interface RuleRecord {
    family: string;
    nlri: string;
    communities: string[];
    rule: string;
  }

  interface Rule extends RuleRecord {
    id: string;
    from: string;
    state: State;
    reason: string | null;
    observe: boolean;
    packets: number;
    bytes: number;
    expires: string | null;
    comment: string | null;
    owner: string | null;
    file: string | null;
  }

  interface Path extends Rule {
    as_path: string;
    origin: string;
    local_pref: number | null;
    med: number | null;
    stale: boolean;
    received: RuleRecord | null;
  }

  interface RuleDetail extends Rule {
    paths: Path[];
    neighbors: { address: string; state: string; reason: string | null }[];
    vrfs: string[];
  }

  interface Outcome {
    id: string;
    warnings: string[];
  }

  interface Tried extends Outcome {
    replaced: boolean;
    renewed: boolean;
  }

  interface BusyRule extends Rule {
    packet_rate: number;
    bit_rate: number;
    recent: number[];
  }

  type Unit = "packets" | "bits";
  type SeriesName = "passed" | "dropped" | "limited" | "matched";

  interface Traffic extends Record<SeriesName, Record<Unit, number[]> | null> {
    now: number;
    times: number[];
    rules: BusyRule[];
  }

  interface Neighbor {
    address: string;
    asn: number;
    state: string;
    uptime: number | null;
    router_id: string | null;
    families: string[];
    rules: number;
    routes: number;
    sent: number;
    withheld: number;
    malformed: number;
    last_error: string | null;
  }

  interface NeighborDetail extends Neighbor {
    withheld_rules: { id: string; rule: string; reason: string }[];
    lost_intent: Checked | null;
  }

  interface Cited {
    id: string;
    rule: string;
  }

  interface Finding extends Cited {
    kind: string;
    message: string;
    others: Cited[];
    witness: string | null;
  }

  interface Checked {
    findings: Finding[];
    unfinished: Cited[];
  }

  interface Remark {
    message: string;
    line: number;
    column: number;
    length: number;
  }

  interface Converted {
    dialect: string;
    rules: RuleRecord[];
    errors: Remark[];
    warnings: Remark[];
  }

  interface Mention {
    rule: string;
    id: string;
    from: string;
    state: string;
    reason: string | null;
    role?: string;
    failed?: string;
  }

  interface Explanation {
    packet: string;
    verdict: string;
    actions: string;
    protected: string | null;
    others: boolean;
    rules: Mention[];
    inactive: Mention[];
    near_misses: Mention[];
    more_near_misses: number;
    warnings: string[];
  }

  interface LogEntry {
    id: number;
    time: string;
    actor: string;
    event: string;
    rule_id: string | null;
    rule: string | null;
    detail: string | null;
  }

  interface Sample {
    time: string;
    interface: string;
    fate: string;
    observed: boolean;
    header: string;
  }
}

/** What a page is given. */
interface Visit {
  /** Who is signed in. */
  me: Api.Identity;
  /** What follows the page's name in the address, such as a rule's id. */
  subject: string;
  query: URLSearchParams;
  /** Aborted when the user leaves the page. */
  signal: AbortSignal;
}

interface Page {
  title: string;
  content: Child;
}

type Child = Node | string | null | undefined | false | Child[];
