import { existsSync, realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { UsageError } from "../base/errors.ts";
import type { CodeReference } from "../config/kinds.ts";
import type { Given } from "../config/legacy.ts";
import { filesNamedBy, projectOf, projectsOf } from "../config/named-files.ts";
import { formatService } from "../config/service.ts";
import { entriesFor, flagOf, holdsSecret, type SettingName, type Settings, variableOf } from "../config/table.ts";
import { encodeToken, isUnwritten, readToken, tokenFileIn } from "../identity/joining/token.ts";
import { EXTRA_CAS } from "./dial-variables.ts";

export interface UnitPlan {
  readonly settings: Settings;
  /** What the install command was given, by flag or variable. */
  readonly given: ReadonlyMap<SettingName, Given>;
  /** The words that run restpipe. */
  readonly program: readonly string[];
  readonly user: string;
  /** Others that the node would have had if it had been started by hand. They may hold a password. */
  readonly variables: ReadonlyMap<string, string>;
}

export interface Unit {
  readonly name: string;
  readonly text: string;
  readonly secretsPath: string;
  /** By variable. They go in a file that only root can read, since any user can read a unit. */
  readonly secrets: ReadonlyMap<string, string>;
  /** What the service must be able to read. */
  readonly reads: readonly string[];
  /** The directories that it takes files for. */
  readonly writes: readonly string[];
}

/** What ProtectHome and PrivateTmp hide. */
export const HIDDEN = /^\/(home|root|run\/user|tmp|var\/tmp)(\/|$)/;

/** One word, by systemd.syntax(7). "%" would start a specifier. */
function quote(word: string): string {
  if (/\p{Cc}/u.test(word))
    throw new UsageError(`A unit cannot hold ${JSON.stringify(word)}, which has a control character.`);
  const escaped = word.replaceAll("%", "%%");
  return /^[\w@%+=:,./-]+$/.test(word) ? escaped : `"${escaped.replace(/["\\]/g, "\\$&")}"`;
}

/** The token itself, unless its file is still to come, as on the first boot of an image. */
function joinValueOf(given: string): string {
  const path = tokenFileIn(given);
  if (!path || !isUnwritten(path)) return encodeToken(readToken(given));
  if (HIDDEN.test(path))
    throw new UsageError(
      `There is no token in ${path} yet, and the service could not see one there later.\nChoose a place such as /boot or /etc/restpipe.`,
    );
  return `@${path}`;
}

/** The flag's values, with every path made absolute, since the service starts in another directory. */
function valuesOf(name: SettingName, raw: unknown, settings: Settings): string[] {
  const { http, files, forward } = settings;
  if (name === "files") return [...(files ?? [])].map(([noun, { dir }]) => `${noun}=${dir}`);
  if (name === "forward") return [...(forward ?? [])].map(([noun, service]) => `${noun}=${formatService(service)}`);
  if (name === "http" && http !== "off" && "unix" in http) return [`unix:${http.unix}`];
  if (name === "handler" || name === "stateEvents" || name === "resolver") {
    const { file, exportName } = settings[name] as CodeReference;
    return [exportName ? `${file}#${exportName}` : file];
  }
  if (
    ["config", "dir", "crl", "httpCrt", "httpKey", "clusterCreds", "clusterCa", "clusterCrt", "clusterKey"].includes(
      name,
    )
  )
    return [String(settings[name])];
  if (name === "keyFile" || name === "crtFile" || name === "caFile") return [settings[name]];
  if (name === "trust") return settings.trust ?? [];
  if (name === "join") return [joinValueOf(String(raw))];
  return [raw].flat().map((each) => (name === "allow" ? JSON.stringify(JSON.parse(String(each))) : String(each)));
}

function withTargets(paths: readonly (string | undefined)[]): string[] {
  return [...new Set(paths.flatMap((path) => (path ? [path, existsSync(path) ? realpathSync(path) : path] : [])))];
}

function readsOf({ settings, program, variables }: UnitPlan): string[] {
  const files = filesNamedBy(settings).filter((path) => !path.startsWith(`${settings.dir}/`));
  const own = program.filter((word) => word.startsWith("/")).map((word, index) => (index ? projectOf(word) : word));
  const served = Array.from(settings.files?.values() ?? [], ({ dir }) => dir);
  return withTargets([
    ...own,
    ...projectsOf(settings),
    settings.handler?.file,
    ...files,
    ...served,
    variables.get(EXTRA_CAS),
  ]);
}

function writesOf({ files }: Settings): string[] {
  return withTargets([...(files?.values() ?? [])].flatMap(({ dir, writable }) => (writable ? dir : [])));
}

/** systemd knows the directory only by this name. */
function underRun(path: string): string {
  return path.replace(/^\/var\/run(?=\/|$)/, "/run");
}

/** The directory of the front's socket, unless that is the state directory. */
export function socketDirOf({ http, dir }: Settings): string | undefined {
  return http !== "off" && "unix" in http && dirname(http.unix) !== dir ? underRun(dirname(http.unix)) : undefined;
}

/** systemd takes over a runtime directory, and may remove it, so only one that is named for restpipe can be one. */
export const OWN_RUNTIME_DIR = /^\/run\/(restpipe[\w.-]*)$/;

function pathLines({ settings, user }: UnitPlan, reads: readonly string[]): string[] {
  const { dir, forward } = settings;
  const writable = (path: string, optional = ""): string =>
    `${HIDDEN.test(path) ? "BindPaths" : "ReadWritePaths"}=${quote(optional + path)}`;
  const state = /^\/var\/lib\/([\w.-]+)$/.exec(dir)?.[1];
  const lines = state ? [`StateDirectory=${state}`, "StateDirectoryMode=0700"] : [writable(underRun(dir))];
  const socketDir = socketDirOf(settings);
  const runtime = socketDir && OWN_RUNTIME_DIR.exec(socketDir)?.[1];
  // The other role's socket may be in the same directory.
  if (runtime) lines.push(`RuntimeDirectory=${runtime}`, "RuntimeDirectoryMode=0755", "RuntimeDirectoryPreserve=yes");
  else if (socketDir?.startsWith("/run/")) {
    // /run is empty after a boot. A directory that is there is left as it is.
    const make = `/bin/sh -c '[ -d "$$0" ] || install -d -m 755 -o ${user} "$$0"' ${quote(socketDir).replaceAll("$", () => "$$")}`;
    lines.push(`ExecStartPre=+${make}`, writable(socketDir, "-"));
  } else if (socketDir) lines.push(writable(socketDir));
  const writes = writesOf(settings).map(underRun);
  lines.push(...writes.map((path) => writable(path)));
  const sockets = [...(forward?.values() ?? [])].flatMap(({ socket }) => (socket ? dirname(socket) : []));
  const hidden = [...reads, ...sockets]
    .map(underRun)
    .filter((path) => HIDDEN.test(path) && path !== dir && !writes.includes(path));
  const outermost = hidden.filter((path) => !hidden.some((other) => path.startsWith(`${other}/`)));
  return [...lines, ...new Set(outermost.map((path) => `BindReadOnlyPaths=${quote(path)}`))];
}

/** A hardened unit. MemoryDenyWriteExecute is left out because JavaScript is compiled as it runs. */
export function renderUnit(plan: UnitPlan): Unit {
  const { settings, given, program, user } = plan;
  const { role, http, listen } = settings;
  const secrets = new Map(plan.variables);
  const flags: string[] = [];
  for (const [name, { secret, only, kind }] of entriesFor(role)) {
    const raw = name === "dir" ? settings.dir : given.get(name)?.raw;
    if (raw === undefined || (only && only !== role)) continue;
    if (secret || (name === "server" && holdsSecret({}, raw)))
      secrets.set(variableOf(name), valuesOf(name, raw, settings).join(","));
    else if (!kind.hint) flags.push(`--${settings[name] ? "" : "no-"}${flagOf(name)}`);
    else flags.push(...valuesOf(name, raw, settings).map((value) => `--${flagOf(name)}=${value}`));
  }
  const ports = [
    role === "server" ? listen.port : 0,
    settings.listenWs?.port ?? 0,
    http !== "off" && "port" in http ? http.port : 0,
    ...(settings.expose ?? []).flatMap((each) => [each.listen.port, each.redirect?.port ?? 0]),
  ];
  const capability = ports.some((port) => port > 0 && port < 1024) ? "CAP_NET_BIND_SERVICE" : "";
  const secretsPath = `/etc/restpipe/${role}.env`;
  const reads = readsOf(plan);
  const [binary = "", ...more] = program;
  const command = (...words: string[]): string =>
    [quote(resolve(binary)), ...[...more, ...words].map((word) => quote(word).replaceAll("$", () => "$$"))].join(" ");
  const text = `[Unit]
Description=restpipe ${role}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0
ConditionFileIsExecutable=${resolve(binary).replaceAll("%", "%%")}

[Service]
Type=notify
ExecStart=${command(role, ...flags)}
ExecReload=${command("reload", role, `--dir=${settings.dir}`)}
EnvironmentFile=-${secretsPath}
WorkingDirectory=${settings.dir.replaceAll("%", "%%")}
User=${user}
${settings.httpGroup ? `SupplementaryGroups=${settings.httpGroup}\n` : ""}Restart=always
RestartSec=2
KillMode=mixed
OOMPolicy=continue
WatchdogSec=120
WatchdogSignal=SIGKILL
TimeoutStopSec=${Math.ceil(settings.drain) + 10}
LimitNOFILE=524288
UMask=0077

# The service can write only to these. For a handler that needs more, add ReadWritePaths with \`systemctl edit\`.
${pathLines(plan, reads).join("\n")}
ProtectSystem=strict
ProtectHome=tmpfs
PrivateTmp=yes
PrivateDevices=yes
NoNewPrivileges=yes
CapabilityBoundingSet=${capability}
AmbientCapabilities=${capability}
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
LockPersonality=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
`;
  return { name: `restpipe-${role}.service`, text, secretsPath, secrets, reads, writes: writesOf(settings) };
}
