import { type Endpoint, formatEndpoint, formatHostPort } from "../base/address.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { until } from "../base/wait.ts";
import { formatService } from "../config/service.ts";
import type { Settings } from "../config/table.ts";
import { EMPTY } from "../event/body.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { refusal } from "../event/failure.ts";
import { checkPin } from "../identity/client/join.ts";
import { type Identity, renewalAdvice } from "../identity/identity.ts";
import type { Token } from "../identity/joining/token.ts";
import { addressOf } from "../mounts/service-address.ts";
import { connect, type DialPlan } from "../pipe/dialler.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import type { PipeOwner } from "../pipe/pipe.ts";
import type { ServiceAddress } from "../transport/stream-socket.ts";
import { StreamSocket } from "../transport/stream-socket.ts";
import { verifyServer } from "../transport/tls/trust.ts";
import { DialError, type DialStep } from "../transport/transport.ts";
import { dial } from "../transport/transports.ts";
import { ALPN } from "../wire/codec.ts";

export interface Finding {
  readonly check: string;
  readonly ok: boolean;
  /** If the check has failed, this gives the cause and the fix. */
  readonly detail: string;
}

const FIXES: Record<DialStep, string> = {
  dns: "Check the spelling of --server (or of the proxy), and this host's resolver.",
  proxy:
    "Check --proxy, HTTPS_PROXY or ALL_PROXY: its scheme is https:// only if the proxy itself speaks TLS. Check that the proxy allows that port. If it allows only 443, dial wss://.",
  tcp: "Start the server, and check its --listen and any firewall between here and there.",
  websocket: "Check the web server or proxy before restpipe's --listen-ws, and the CAs that this host trusts.",
  tls: "Check that --server is restpipe's pipe port, and that this identity or token is from that server's CA.",
  hello: "The server's log has the same refusal.",
};

const BYSTANDER: PipeOwner = {
  opened: () => async () => refusal("NoPipe", "This is only a check."),
  draining: ignore,
  closed: ignore,
};

/** The steps of one attempt, up to the one that failed. `last` are those that the caller knows more about. */
async function walk(
  server: Endpoint,
  proxy: URL | undefined,
  attempt: () => Promise<[DialStep, string][]>,
  fixFor: (error: DialError) => string | undefined = () => undefined,
): Promise<Finding[]> {
  const where = formatEndpoint(server);
  const outcome = await attempt().catch((error) =>
    error instanceof DialError ? error : new DialError("tcp", messageOf(error)),
  );
  const passed: [DialStep, string][] = [
    ["dns", `${proxy?.hostname ?? server.host} resolves`],
    ["proxy", proxy ? `through ${proxy.protocol}//${proxy.host}` : "none"],
    ["tcp", `${formatHostPort(server)} accepts connections`],
  ];
  if (server.scheme) passed.push(["websocket", `${where} opens one`]);
  passed.push(
    ...(outcome instanceof DialError
      ? ([
          ["tls", "the server is trusted"],
          ["hello", ""],
        ] as typeof passed)
      : outcome),
  );
  const findings = passed.map(([check, detail]) => ({ check, ok: true, detail }));
  if (!(outcome instanceof DialError)) return findings;
  const detail = `Cannot connect to ${where}: ${outcome.message.replace(/[^?.]$/, "$&.")}\n${fixFor(outcome) ?? FIXES[outcome.step]}`;
  return [
    ...findings.slice(
      0,
      passed.findIndex(([step]) => step === outcome.step),
    ),
    { check: outcome.step, ok: false, detail },
  ];
}

/** The first connection shows no certificate, since a 0.2 server would send its next call to any client that did. */
async function greet(settings: Settings, plan: DialPlan, server: Endpoint): Promise<string> {
  const heartbeats = new Heartbeats(settings);
  const credentials = { ca: plan.credentials.ca };
  const anonymous = await dial({ ...plan, credentials, server, alpn: ALPN.pipe, timeoutMs: heartbeats.answerMs });
  const { alpn } = anonymous;
  verifyServer(anonymous, plan.serverName ?? server.host, credentials);
  anonymous.terminate();
  if (alpn !== ALPN.pipe)
    return "skipped: the server speaks protocol 1, where a check would take the running client's calls";
  const pipe = await connect(plan, server, BYSTANDER, {
    heartbeats,
    buffers: new BufferBudget(settings),
    timeoutMs: 0,
    probe: true,
  });
  return `accepted by restpipe ${pipe.peerVersion}, round trip ${pipe.roundTripMs?.toFixed(1)} ms`;
}

export function checkServer(
  settings: Settings,
  identity: Identity,
  plan: DialPlan,
  server: Endpoint,
): Promise<Finding[]> {
  return walk(
    server,
    plan.proxy?.(server),
    async () => [
      ["tls", `the server is ${plan.serverName ?? server.host}`],
      ["hello", await greet(settings, plan, server)],
    ],
    ({ code }) => (code === "revoked" || code === "expired" ? renewalAdvice(identity, "client") : undefined),
  );
}

/**
 * Checks the way to the server for a client that has yet to join. The token's secret is not sent, so it can still be
 * used.
 */
export function checkInvitation(
  settings: Settings,
  token: Token,
  proxy: DialPlan["proxy"],
  server: Endpoint,
): Promise<Finding[]> {
  return walk(server, proxy?.(server), async () => {
    await checkPin(server, token, { proxy, timeoutMs: new Heartbeats(settings).answerMs });
    return [
      [
        "tls",
        "the server has the CA that the token names. The token was not sent, and only joining shows if it is used or expired",
      ],
    ];
  });
}

/** Connects to each forwarded service, and sends it nothing. */
export function checkForwards({ forward }: Settings): Promise<Finding[]> {
  return Promise.all(
    Array.from(forward ?? [], async ([name, service]) => {
      const what = `${name}=${formatService(service)}`;
      const address = addressOf(name, service);
      const udp = service.url.protocol === "udp:";
      const reached = udp ? probeUdp(address) : StreamSocket.connect(address, (socket) => socket.close());
      const fault = await reached.then(ignore, messageOf);
      const detail = fault
        ? `Cannot reach ${what} (${fault}).\nCheck that the service runs, and its --forward or [forward.${name}].`
        : `${what} ${udp ? "does not refuse datagrams" : "accepts connections"}`;
      return { check: "forward", ok: !fault, detail };
    }),
  );
}

/** A UDP service need not answer an empty datagram, but a host says if nothing listens. */
async function probeUdp({ place }: ServiceAddress): Promise<void> {
  const connect = place as { hostname: string; port: number };
  let refused = false;
  const error = (): void => {
    refused = true;
  };
  const hostname = connect.hostname.includes(":") ? "::" : undefined;
  const socket = await Bun.udpSocket({ hostname, connect, socket: { error } });
  socket.send(EMPTY);
  await until(() => refused, performance.now() + 250);
  socket.close();
  if (refused) throw new Error("nothing listens there");
}
