const KiB = 1024;
const MiB = 1024 * KiB;

/** Every bound that is not a setting. docs/limits.md lists them, and a test keeps the two in step. */
export const LIMITS = {
  /** A protocol 2 frame's payload. */
  frameBytes: 512 * KiB,
  /** A larger body crosses a protocol 2 pipe as a stream, so that it cannot hold up small calls. */
  inlineBodyBytes: 64 * KiB,
  /** Path, query and headers of one event or reply. */
  headBytes: 64 * KiB,
  jsonDepth: 512,
  /** Calls in flight on one pipe, each way. */
  callsPerPipe: 16_384,
  /** How many of a pipe's incoming calls may be TCP connections and upgrades. */
  connectionsPerPipe: 8192,
  /** Connections to a node's sites and ports, and requests in progress at its sites. */
  visitors: 8192,
  /** Connections to a node's sites and ports from one address that is not loopback. */
  visitorsPerAddress: 512,
  /** The head of a request at a site, and also a ClientHello at a `tls://` port. */
  siteHeadBytes: 32 * KiB,
  /** How long a visitor has for a TLS handshake or a ClientHello, and then again for the head of a request. */
  siteHeadSeconds: 10,
  /** How long a site keeps a connection with no request in progress, or a visitor who reads nothing of a reply. */
  siteIdleSeconds: 60,
  passwordFailuresPerMinute: 10,
  /** At a node's UDP ports: flows, new ones each second, and how long one lasts with no datagram. */
  udpFlows: 2048,
  newFlowsPerSecond: 1000,
  flowIdleSeconds: 60,
  /** Sockets that a node has open to its UDP services. */
  udpSockets: 8192,
  /** Datagrams that wait for a pipe: how long one may, and their size for one flow and for all. */
  datagramWaitMs: 250,
  flowQueueBytes: 2 * MiB,
  allFlowQueuesBytes: 16 * MiB,
  /** Calls that wait for an absent pipe, per node. */
  waitingCalls: 16_384,
  /** With this much unsent on a pipe, new calls are refused as busy. */
  congestedBytes: 16 * MiB,
  /** With this much unsent (beyond one `--max-body`), the pipe is closed. */
  unsentBytes: 64 * MiB,
  /** With this many answers unsent, the pipe is closed too. It is twice as many as a peer may be waiting for. */
  unsentAnswers: 32_768,
  /** What a stream may have in flight from its start. Part of the protocol. */
  initialWindowBytes: 64 * KiB,
  maxWindowBytes: 8 * MiB,
  /** What all the streams of one pipe together may have in flight beyond their initial windows. */
  pipeWindowBytes: 16 * MiB,
  heartbeatsPerSecond: 200,
  /** Connections that have not yet said hello. */
  handshakes: 4096,
  /** What a connection may send before it is a pipe; also the size of a token or an enrolment frame. */
  greetingBytes: 16 * KiB,
  joinFailuresPerMinute: 20,
  joinsPerSecond: 50,
  /** What one node says of its nouns, as JSON. */
  offersBytes: 256 * KiB,
  offeredNouns: 1024,
  summaryCharacters: 300,
  /** The different descriptions that a server holds. */
  allOffersBytes: 32 * MiB,
  /** How many peers a node keeps the last hour's history of, and how many past connections it keeps for each. */
  peersWithHistory: 20_000,
  pastConnections: 10,
  /** Scoped tokens that are in force. */
  tokens: 1000,
  grantsPerToken: 64,
  /** Invites that can still be used. */
  invites: 10_000,
  /** How many hosts may wait for `ca approve`, and how long a host stays on that list after it last asked. */
  pendingHosts: 256,
  pendingSeconds: 3600,
  /** The facts that one client's hooks may give. */
  facts: 32,
  factCharacters: 128,
  /** How long a `facts_hook` may take. */
  factsSeconds: 5,
  labelsPerClient: 32,
  /** The length of a label's key, and that of its value. */
  labelCharacters: 63,
  /** Clients that one `any:` call is offered to. */
  anyTries: 16,
  /** With more of a streamed body sent than this, an `any:` call cannot move to another client. */
  anyReplayBytes: 128 * KiB,
  fanOutConcurrency: 64,
  /** One client's answer in a fan-out. */
  fanOutBodyBytes: 1 * MiB,
  /** Answers held back for `X-Event-Order: name`. */
  fanOutHeldBytes: 16 * MiB,
  /** Connections that are kept open to one forwarded service while no call uses them. */
  idleServiceConnections: 256,
  /** File names held for the listings of all served directories together. A directory with more is held alone. */
  listedNames: 1_000_000,
  /** Entries on one page of a listing. */
  listingPage: 10_000,
  /** What a server keeps of each client's faults. */
  reportedFaults: 4,
  faultCharacters: 600,
  /** How long a handler file may take to load, on a reload or in a process of its own. */
  loadSeconds: 60,
  /** How long `open_hook` may take. */
  openSeconds: 60,
  /** How long `audit_hook` may take. */
  auditHookSeconds: 60,
  /** How long `health_hook` may take. */
  healthSeconds: 5,
  /** Handler processes that a reload has replaced, and that are still finishing calls. */
  oldHandlerProcesses: 8,
  /** Lines of a handler process's output that are logged. */
  outputLinesPerSecond: 1000,
  /** Log lines that wait for a slow reader. */
  heldLogBytes: 1 * MiB,
  /** One line of a node's own log, and what the node holds of that log in memory. */
  logLineCharacters: 24 * KiB,
  recentLogBytes: 1 * MiB,
  /** What it holds beside that, of lines that wait for a disk that works. */
  unwrittenLogBytes: 16 * MiB,
  /** Readings of logs at once on a server, the hosts that one may follow, and the earlier lines that one may ask for. */
  logReadings: 16,
  followedHosts: 1000,
  readLogLines: 100_000,
  readLogBytes: 16 * MiB,
  /** Deferred events that are on their way to one target at once, and their heads and bodies. */
  windowEvents: 512,
  windowBytes: 256 * KiB,
  /** Deployments that exist at once. */
  deployments: 32,
  /** The files of one revision or script, unpacked. */
  revisionBytes: 256 * MiB,
  revisionFiles: 20_000,
  /** Good revisions of a deployment that a server keeps beside the newest. */
  earlierRevisions: 3,
  /** What a server keeps of all revisions and scripts, compressed. */
  storedBlockBytes: 4096 * MiB,
  /** Revisions that are being uploaded to one server. */
  uploads: 16,
  /** Hosts that try a revision at once. */
  deployBatch: 1000,
  settleSeconds: 3600,
  /** The pins of one deployment, the entries of its history, and the message of one. */
  pins: 16,
  historyEntries: 50,
  messageCharacters: 200,
  /** Deployments that have settings. */
  settingSheets: 64,
  /** The settings of one deployment: its keys, its entries, and the selectors among those that name no host or label. */
  settingKeys: 256,
  settingEntries: 20_000,
  settingPatterns: 100,
  /** One value, and then the largest value of each key together. */
  settingBytes: 32 * KiB,
  hostSettingsBytes: 128 * KiB,
  /** The entries of one deployment, and then those of all deployments with their seals. */
  settingEntriesBytes: 4 * MiB,
  allSettingsBytes: 64 * MiB,
  /**
   * Scripts that a server keeps for hosts to fetch: first the deferred scripts that wait, and then the most recent of
   * the others.
   */
  keptScripts: 128,
  recentScripts: 32,
  /** The size of a script that is unpacked outside the state directory, because that directory is full. */
  displacedScriptBytes: 8 * MiB,
  /** Scripts that run on one host at once. */
  runningScripts: 4,
  /** Runs that a host remembers, and that have not expired. */
  rememberedRuns: 10_000,
  /** The end of a script's output that is kept. */
  runOutputCharacters: 65_536,
  runResultBytes: 256 * KiB,
  /** Entries that the audit trail keeps of each of its four kinds. */
  auditEntries: 250_000,
  auditDetailCharacters: 500,
  /** Entries that wait for the disk. */
  unwrittenAuditEntries: 50_000,
  /** Hostname lookups in progress. */
  lookups: 256,
  timeoutSeconds: 86_400,
  /** `X-Event-TTL`. */
  deferSeconds: 30 * 86_400,
} as const;
