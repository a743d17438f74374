// What the server sends.

type State =
  "failed" | "broken" | "missing" | "stuck" | "stalled" | "unverified" | "stale" | "flagged" | "retrying" | "running" | "suspended" | "ok" | "idle";
type Point = [number, number];

interface Item {
  id: string;
  kind: string;
  namespace: string;
  name: string;
  state: State;
  message: string;
}

interface Row {
  name: string;
  type: string;
  pii: boolean;
  unmarked: boolean;
}

interface Box extends Item {
  caption: string;
  pii: boolean;
  verified: boolean | null;
  rows: Row[];
  corner: Point;
  size: Point;
}

interface Edge {
  from: number;
  to: number;
  rows: [number, number] | null;
  pii: boolean;
  bends: Point[];
}

interface Picture {
  size: Point;
  nodes: Box[];
  edges: Edge[];
}

interface Branch extends Item {
  fields: string[];
  children: Branch[];
}

interface Overview {
  version: number;
  live: boolean;
  notices: string[];
  namespaces: string[];
  picture: Picture;
  timeline: Timeline | null;
  attention: Item[];
  others: Item[];
  isCutOff: boolean;
  tree: Branch[];
}

interface Link {
  dataset: string;
  selector?: "group" | "tags";
  location: string | null;
  store: string | null;
  connector: string | null;
  connectorVersion: string | null;
  plugin: string | null;
  problem: string | null;
}

interface Run {
  job: string;
  number: number;
  attempt: number;
  cause: string;
  phase: string;
  startedAt: string;
  finishedAt?: string;
  message?: string;
  slot?: string;
  rows?: number;
  outputs?: OutputRows[];
}

interface OutputRows {
  dataset: string;
  rows: number;
}

interface Lane extends Item {
  runs: Run[];
  zone: string | null;
}

interface Timeline {
  rows: Lane[];
  leftOut: number;
}

type Outcome = "succeeded" | "failed" | "cancelled" | "ended" | "running" | "waiting" | "stopped";

interface Counted {
  said: string;
  to: string;
  slots: string;
}

interface Detail {
  item: Item;
  facts: [string, string][];
  labels: [string, string][];
  conditions: { type: string; status: string; reason: string; message: string }[];
  chain: { inputs: Link[]; outputs: Link[] } | null;
  runs: Run[];
  usualSeconds: number | null;
  slots: [string, Outcome][];
  zone: string | null;
  slotZone: string | null;
  actions: [string, boolean][];
  isReadOnly: boolean;
  isRequested: boolean;
  health: { name: string; state: State; message: string }[];
  streams: boolean;
  columns: { name: string; type: string; pii?: boolean; from?: string }[];
  related: [string, Item[]][];
}
