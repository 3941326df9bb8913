import { formatHostPort, parseHostPort } from "../base/address.ts";
import { expected, flag, fullPath, type Kind, path, tableOf, text, textOf, ValueError } from "./kinds.ts";

/** What `--forward` passes a noun to. */
export interface Service {
  /** The origin, and the path that every request stays under. */
  readonly url: URL;
  readonly socket: string | undefined;
  /** A file with the CA of an `https://` service, or its own certificate. */
  readonly ca?: string;
  readonly serverName?: string;
  /** The `Host` header. */
  readonly host?: string;
  readonly proxyProtocol?: boolean;
}

const serviceUrl: Kind<Service> = {
  parse(raw, base): Service {
    const what =
      "http://HOST:PORT[/PREFIX], https://…, unix:SOCKET[:/PREFIX], tcp://HOST:PORT, tcp+unix:SOCKET or udp://HOST:PORT, with no query or credentials";
    const given = textOf(raw, what);
    const rawSocket = /^tcp\+unix:(?:\/\/(?=\/))?(.+)$/.exec(given)?.[1];
    if (rawSocket) return { url: new URL("tcp://localhost"), socket: fullPath(base, rawSocket) };
    const scheme = /^(tcp|udp):/i.exec(given)?.[0].toLowerCase();
    if (scheme) {
      const address = parseHostPort(given.replace(/^\w+:\/\/|\/$/g, ""), { host: "127.0.0.1", port: 0 });
      const url = address?.port ? URL.parse(`${scheme}//${formatHostPort(address)}`) : undefined;
      if (!url) throw expected(`${scheme}//HOST:PORT`);
      return { url, socket: undefined };
    }
    const unix = /^unix:(?:\/\/(?=\/))?([^:]+)(?::(\/.*))?$/.exec(given);
    const url = URL.parse(unix ? `http://localhost${unix[2] ?? ""}` : given);
    if (!url || !/^https?:$/.test(url.protocol) || url.search || url.hash || url.username || url.password)
      throw expected(what);
    return { url, socket: unix?.[1] && fullPath(base, unix[1]) };
  },
};

const serviceTable = tableOf({
  url: serviceUrl,
  ca: path("FILE"),
  serverName: text("NAME", /^[\x20-\x7e]+$/, "a name that the service's certificate has"),
  host: text("HOST", /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d+)?$/i, "HOST or HOST:PORT"),
  proxyProtocol: flag,
});

/** A URL, or in a config file a table with `url` and more. */
export const service: Kind<Service> = {
  hint: "URL",
  parse(raw, base): Service {
    if (typeof raw !== "object") return serviceUrl.parse(raw, base);
    const { url, ...more } = serviceTable.parse(raw, base);
    if (!url) throw new ValueError('"url" is missing');
    const stray = (["ca", "serverName"] as const).find((key) => more[key] !== undefined);
    if (stray && url.url.protocol !== "https:") throw new ValueError(`"${stray}" is only for an https:// url`);
    if (more.host && !url.url.protocol.startsWith("http")) throw new ValueError('"host" is only for an HTTP service');
    if (more.proxyProtocol && url.url.protocol !== "tcp:")
      throw new ValueError('"proxyProtocol" is only for a TCP service');
    return { ...url, ...more };
  },
};

/** Writes a service in the form that `--forward` takes. */
export function formatService({ url, socket }: Service): string {
  if (!socket) return url.href;
  return url.protocol === "tcp:" ? `tcp+unix:${socket}` : `unix:${socket}:${url.pathname}`;
}
