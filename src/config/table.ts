import { maskCredentials } from "../base/credentials.ts";
import type { Role } from "../base/names.ts";
import { servedDirectory } from "./directory.ts";
import { exposures } from "./exposure.ts";
import * as kinds from "./kinds.ts";
import { rules } from "./rules.ts";
import { service } from "./service.ts";
import { trusted } from "./trust.ts";

export interface Setting<Value> {
  readonly kind: kinds.Kind<Value>;
  readonly help: string;
  /** The default, written as a user would type it. */
  readonly default?: string;
  /** The default in words, when it depends on something. */
  readonly defaultText?: string;
  /** The only role that has it. */
  readonly only?: Role;
  /** A secret is never shown, logged or written into a unit. */
  readonly secret?: boolean;
}

const GiB = 2 ** 30;
export const PIPE_PORT = 1234;
const FRONT_PORT: Record<Role, number> = { server: 8234, client: 8235 };

/** Every setting. Flags, variables, config keys, validation, help and docs/settings.md all derive from this. */
export function tableFor(role: Role) {
  return {
    config: { kind: kinds.path("FILE"), help: "Settings in TOML, JSON, YAML or a TS module" },
    dir: {
      kind: kinds.path("DIR"),
      help: "Identity and state",
      defaultText: "systemd's state directory; else /var/lib/restpipe for root; else ~/.local/state/restpipe",
    },
    listen: {
      kind: kinds.address({ host: "", port: PIPE_PORT }),
      help: "Where clients connect",
      default: `:${PIPE_PORT}`,
      only: "server",
    },
    listenWs: {
      kind: kinds.address({ host: "127.0.0.1", port: 1235 }),
      help: "Also take pipes as WebSockets, from behind an HTTPS proxy; a bare port is on loopback",
      only: "server",
    },
    proxyProtocol: {
      kind: kinds.list(kinds.network),
      help: "Balancers whose PROXY header, or X-Forwarded-For on a WebSocket, is believed; repeatable",
      only: "server",
    },
    server: {
      kind: kinds.list(kinds.endpoint({ host: "localhost", port: PIPE_PORT })),
      help: "The server to dial; repeat for failover",
      defaultText: `from the identity, else localhost:${PIPE_PORT}`,
      only: "client",
    },
    serverName: {
      kind: kinds.text("NAME", /^[\w.:-]+$/, "a hostname or an IP address"),
      help: "The name that the server's certificate must have",
      defaultText: "from the identity, else the dialled host",
      only: "client",
    },
    join: {
      kind: kinds.text("TOKEN|@FILE", /\S/),
      help: "Enrol with a token from `ca invite`, waiting for the file if need be; a host that has joined uses it only if it is revoked, expired or lapsed",
      only: "client",
      secret: true,
    },
    name: {
      kind: kinds.text("NAME", /^[a-z\d][\w.-]{0,63}$/i, 'up to 64 letters, digits, ".", "_" or "-"'),
      help: "The name to join under, with a shared invite",
      defaultText: "the hostname if it fits and is free, else a random one",
      only: "client",
    },
    proxy: {
      kind: kinds.orOff(kinds.proxyUrl),
      help: "Dial through an HTTP, HTTPS or SOCKS5 proxy",
      defaultText: "HTTPS_PROXY or ALL_PROXY, less NO_PROXY",
      only: "client",
      secret: true,
    },
    http: {
      kind: kinds.orOff(kinds.frontAddress(FRONT_PORT[role])),
      help: "The front",
      default: `127.0.0.1:${FRONT_PORT[role]}`,
    },
    httpToken: {
      kind: kinds.text("TOKEN", /^[\x21-\x7e]+$/, "printable ASCII with no spaces"),
      help: "Bearer token for the front; required unless it is on loopback or a unix socket",
      secret: true,
    },
    httpCrt: { kind: kinds.path("FILE"), help: "Makes the front HTTPS; reloaded when it changes" },
    httpKey: { kind: kinds.path("FILE"), help: "Key of that certificate" },
    httpHost: {
      kind: kinds.list(kinds.text("NAME", /^[\w.*-]+$/, "a hostname, with no port")),
      help: "Another Host that a front with no token accepts; repeatable",
    },
    httpMode: { kind: kinds.fileMode, help: "Permissions of the front's unix socket", default: "660" },
    httpGroup: {
      kind: kinds.text("GROUP", /^[\w.][\w.-]*\$?$/, "a group's name or number"),
      help: "Group of the front's unix socket",
    },
    handler: { kind: kinds.codeReference, help: "The handler file", defaultText: "the built-in time and cat" },
    isolate: {
      kind: kinds.flag,
      help: "Run the handler in a process of its own, so that nothing it does can end or hold up the node",
      default: "false",
    },
    handlerMemory: {
      kind: kinds.size(1024 * GiB, "1TiB"),
      help: "Restart an isolated or deployed handler's process above this much memory",
      defaultText: "half of what the node may use",
    },
    handlerStall: {
      kind: kinds.seconds(0.5),
      help: "Restart an isolated or deployed handler's process when its thread has been held for this long",
      default: "120",
    },
    trust: {
      kind: trusted,
      help: "Take deployments and scripts that this key has signed; repeatable",
      defaultText: "none, so the host takes no code",
      only: "client",
    },
    localSettings: {
      kind: kinds.flag,
      help: "Refuse what `restpipe set restpipe` sends, so that only this host's own settings hold",
      default: "false",
      only: "client",
    },
    files: {
      kind: kinds.mounts(servedDirectory),
      help: "Serve a directory, read-only, as the noun NAME; repeatable",
    },
    forward: {
      kind: kinds.mounts(service),
      help: "Pass the noun NAME to a local HTTP, TCP or UDP service; repeatable",
    },
    expose: { kind: exposures, help: "Listen for one noun of another node, as a site or a port; repeatable" },
    acmeEmail: {
      kind: kinds.text("ADDRESS", /^[^@\s,]+@[^@\s,]+$/, "an email address"),
      help: "The contact that the CA of sites with `acme` is given",
    },
    acmeDirectory: {
      kind: kinds.text("URL", /^https:\/\/[^\s@]+$/, "an https:// URL"),
      help: "The ACME directory of that CA",
      default: "https://acme-v02.api.letsencrypt.org/directory",
    },
    acmeCa: { kind: kinds.path("FILE"), help: "CA of that directory's own certificate", defaultText: "the public CAs" },
    acmeEab: {
      kind: kinds.text("KID:KEY", /^\S+:[\w+/=-]+$/, "the key's id, a colon, and the HMAC key in base64"),
      help: "The external account binding, for a CA that asks for one",
      secret: true,
    },
    watch: {
      kind: kinds.flag,
      help: "Reload when the handler or the config file is saved",
      default: "false",
    },
    stateEvents: {
      kind: kinds.codeReference,
      help: "A ConnectionStateEvents class",
      defaultText: "one that the handler file exports",
    },
    resolver: {
      kind: kinds.codeReference,
      help: "A HostnameResolver class",
      defaultText: "one that the handler file exports, else DNS",
      only: "server",
    },
    allow: {
      kind: rules,
      help: "An access rule; repeatable",
      defaultText: "clients may call the server, and not each other",
      only: "server",
    },
    timeout: { kind: kinds.seconds(0.001), help: "How long a call may take until its reply starts", default: "60" },
    wait: { kind: kinds.seconds(0), help: "How long a call waits for an absent pipe", default: "20" },
    heartbeat: { kind: kinds.seconds(0.02, 3600), help: "Time between heartbeats", default: "5" },
    maxHeartbeat: {
      kind: kinds.seconds(0.02, 3600),
      help: "The longest time between heartbeats that a client may choose",
      default: "900",
      only: "server",
    },
    metered: {
      kind: kinds.flag,
      help: "The link is paid by the byte: --heartbeat is 300, and facts are read hourly",
      default: "false",
      only: "client",
    },
    heartbeatTimeout: {
      kind: kinds.seconds(0.02, 3600),
      help: "Silence that ends a pipe; also the deadline of a handshake",
      default: "10",
    },
    drain: { kind: kinds.seconds(0), help: "How long calls in flight get to finish on SIGTERM", default: "30" },
    maxBody: { kind: kinds.size(GiB, "1GiB"), help: "Largest buffered body; streams have no limit", default: "16MiB" },
    maxBuffered: {
      kind: kinds.size(1024 * GiB, "1TiB"),
      help: "Buffered bodies that a node holds at once, from all sources",
      defaultText: "256 MiB, or 4 × --max-body if larger",
    },
    maxInflight: {
      kind: kinds.count(1, 8192),
      help: "Running handlers per pipe; as many again may queue",
      default: "1024",
    },
    maxClients: { kind: kinds.count(1, 1_000_000), help: "Pipes open at once", default: "50000", only: "server" },
    outboxQuota: {
      kind: kinds.size(1024 * GiB, "1TiB"),
      help: "Disk space for deferred events and their replies",
      default: "1GiB",
    },
    outboxAttempts: {
      kind: kinds.count(1, 1000),
      help: "Deliveries of a deferred event that may go unanswered before it fails",
      default: "10",
    },
    outboxKeep: {
      kind: kinds.seconds(0.1, 31_536_000),
      help: "How long the result of a deferred event is kept",
      default: "86400",
    },
    auditKeep: {
      kind: kinds.seconds(0.1, 3653 * 86_400),
      help: "How long an entry of the audit trail is kept",
      default: "7776000",
      only: "server",
    },
    statusCodes: {
      kind: kinds.oneOf("http", "legacy"),
      help: "legacy: 200 for every answer from the other side, as in RestPipe 0.2",
      default: "http",
    },
    traceback: { kind: kinds.flag, help: "Send a handler's stack trace to its caller", default: "true" },
    statsd: {
      kind: kinds.orOff(kinds.address({ host: "localhost", port: 8125 })),
      help: "Where statsd metrics go",
      default: "localhost:8125",
    },
    logLevel: { kind: kinds.oneOf("error", "warn", "info", "debug"), help: "How much to log", default: "info" },
    logFormat: { kind: kinds.oneOf("text", "json"), help: "Form of the log on stderr", default: "text" },
    logKeep: {
      kind: kinds.size(GiB, "1GiB", 0),
      help: "Disk space for the node's own log, which `restpipe logs` reads; 0 keeps none",
      default: "8MiB",
    },
    accessLog: { kind: kinds.flag, help: "Log a line for every call, sent or received", default: "false" },
    keyFile: {
      kind: kinds.stateFile,
      help: "This node's key; a relative path starts at --dir",
      default: `restpipe.${role}.key.pem`,
    },
    crtFile: {
      kind: kinds.stateFile,
      help: "This node's certificate, then any intermediates",
      default: `restpipe.${role}.crt.pem`,
    },
    caFile: {
      kind: kinds.stateFile,
      help: "The CAs that the other side's certificate must come from",
      default: "ca.crt.pem",
    },
    keyPassphrase: { kind: kinds.text("TEXT"), help: "Opens an encrypted key", secret: true },
    crl: { kind: kinds.path("FILE"), help: "Revocation lists of an outside CA, PEM or DER" },
    cluster: {
      kind: kinds.list(kinds.natsUrl),
      help: "Join other servers through NATS; repeatable",
      only: "server",
      secret: true,
    },
    clusterName: {
      kind: kinds.text("NAME", /^[\w-]{1,32}$/, 'up to 32 letters, digits, "_" or "-"'),
      help: "Keeps clusters that share one NATS apart",
      default: "restpipe",
      only: "server",
    },
    clusterToken: { kind: kinds.text("TOKEN"), help: "NATS token", only: "server", secret: true },
    clusterCreds: {
      kind: kinds.path("FILE"),
      help: "NATS credentials file (JWT and seed), or an NKey seed",
      only: "server",
    },
    clusterCa: { kind: kinds.path("FILE"), help: "CA of the NATS servers; turns TLS on", only: "server" },
    clusterCrt: { kind: kinds.path("FILE"), help: "Client certificate for NATS", only: "server" },
    clusterKey: { kind: kinds.path("FILE"), help: "Key of that certificate", only: "server" },
  } as const satisfies Record<string, Setting<unknown>>;
}

export type Environment = Record<string, string | undefined>;

/** A command's flags, by setting name. Each is a string, a list of strings for a repeated flag, or a switch's state. */
export type Flags = Readonly<Record<string, string | string[] | boolean | undefined>>;

/** All that settings are read from, so that another process can read the same. */
export interface Launch {
  readonly flags: Flags;
  readonly env: Environment;
  readonly defaults: Flags;
  readonly cwd: string;
}

type Table = ReturnType<typeof tableFor>;
export type SettingName = keyof Table;
type ValueOf<Name extends SettingName> = ReturnType<Table[Name]["kind"]["parse"]>;

/** A setting with no default is `undefined` until it is given. */
export type Settings = {
  readonly [Name in SettingName]: Table[Name] extends { default: string }
    ? ValueOf<Name>
    : Name extends "dir"
      ? string
      : Name extends "maxBuffered"
        ? number
        : ValueOf<Name> | undefined;
} & {
  readonly role: Role;
  /** Keys of the config file that mean nothing to restpipe, and are not mistakes either. */
  readonly passedOver: readonly string[];
  /** Where each setting that is not a default came from. */
  readonly sources: Readonly<Partial<Record<SettingName, string>>>;
  /** The settings that have a part that the fleet has sent as a secret. */
  readonly sealed?: readonly SettingName[] | undefined;
  readonly launch: Launch;
};

export function entriesFor(role: Role): [SettingName, Setting<unknown>][] {
  return Object.entries(tableFor(role)) as [SettingName, Setting<unknown>][];
}

export function settingsOf(role: Role): SettingName[] {
  return entriesFor(role).flatMap(([name, { only }]) => (!only || only === role ? [name] : []));
}

export function flagOf(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function variableOf(name: string): string {
  return `RP_${flagOf(name).replaceAll("-", "_").toUpperCase()}`;
}

/** A server's address is no secret, unless it holds a password. */
export function holdsSecret({ secret }: Pick<Setting<unknown>, "secret">, raw: unknown): boolean {
  return !!secret || maskCredentials(String(raw)) !== String(raw);
}
