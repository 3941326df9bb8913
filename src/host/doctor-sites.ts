import { formatHostPort } from "../base/address.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { anyOf } from "../base/networks.ts";
import { day } from "../base/time.ts";
import type { Exposure } from "../config/exposure.ts";
import type { Settings } from "../config/table.ts";
import { AcmeStore, datesOf } from "../expose/acme/store.ts";
import { cookieWarning, sharingCookies, targetAt } from "../expose/hosts.ts";
import { addressOf } from "../mounts/service-address.ts";
import { StreamSocket } from "../transport/stream-socket.ts";
import type { Finding } from "./doctor-network.ts";

async function reach(check: string, url: string, ca: string | undefined, advice: string): Promise<Finding> {
  const service = { url: new URL(url), socket: undefined, ca };
  const { tls, ...address } = addressOf(check, service);
  // The usual advice is about a forward's table, which this service does not have.
  const unadvised = { ...address, tls: tls && { ...tls, withoutAdvice: true } };
  const fault = await StreamSocket.connect(unadvised, (socket) => socket.close()).then(ignore, messageOf);
  const { origin } = service.url;
  return {
    check,
    ok: !fault,
    detail: fault ? `Cannot reach ${origin} (${fault}).\n${advice}` : `${origin} accepts connections`,
  };
}

function checkVisitors({ port, listen, host, allow, trustProxy, timeout }: Exposure): Finding[] {
  const check = "visitors";
  const place = formatHostPort(listen) + (host ? ` as ${host}` : "");
  if (["192.0.2.1", "2001:db8::1"].some((address) => anyOf(trustProxy?.filter((each) => each.endsWith("/0")))(address)))
    return [
      {
        check,
        ok: false,
        detail: `On ${place}, trustProxy lets anyone claim any address.\nList only your own proxies.`,
      },
    ];
  const terms = [
    allow && `lets in ${allow.join(", ")}`,
    trustProxy && `believes ${trustProxy.join(", ")}`,
    timeout && `waits ${timeout} s for a ${port ? "datagram" : "reply"}`,
  ].filter(Boolean);
  return terms.length ? [{ check, ok: true, detail: `${place} ${terms.join(", and ")}` }] : [];
}

function checkCertificates({ dir, acmeDirectory }: Settings, sites: readonly Exposure[]): Finding[] {
  const held = [...new AcmeStore(dir, acmeDirectory).all()].filter(([host]) =>
    sites.some((site) => targetAt(site, host, []) !== undefined),
  );
  const failing = held.filter(([, { failure }]) => failure).slice(0, 5);
  const [first] = held.flatMap(([, record]) => datesOf(record).expires || []).sort((a, b) => a - b);
  if (!failing.length)
    return [
      {
        check: "acme",
        ok: true,
        detail: first
          ? `${held.length} certificate(s), of which the first expires on ${day(first)}`
          : "no certificate has been ordered yet",
      },
    ];
  return failing.map(([host, { failure }]) => ({
    check: "acme",
    ok: false,
    detail: `The last order for ${host} failed: ${failure?.cause}\nOnce that is mended, reload.`,
  }));
}

/** What a node's sites and ports depend on. */
export async function checkExposed(settings: Settings): Promise<Finding[]> {
  const { expose = [], acmeDirectory, acmeCa } = settings;
  const ordering = expose.filter(({ acme }) => acme);
  const logins = new Set(expose.flatMap(({ auth }) => auth ?? []));
  const reached = await Promise.all([
    ...Array.from(logins, (url) =>
      reach("login", url, undefined, "Until it answers, nobody gets in. Check that it runs, and the site's `auth`."),
    ),
    ...(ordering.length
      ? [reach("acme", acmeDirectory, acmeCa, "Check --acme-directory, and for a private CA --acme-ca.")]
      : []),
  ]);
  return [
    ...expose.flatMap(checkVisitors),
    ...reached,
    ...(ordering.length ? checkCertificates(settings, ordering) : []),
    ...sharingCookies(expose).map((pair) => ({ check: "cookies", ok: true, detail: cookieWarning(pair) })),
  ];
}
