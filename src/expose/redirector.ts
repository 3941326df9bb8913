import * as http from "node:http";
import { type HostPort, hostNameOf } from "../base/address.ts";
import { anyOf, type Network } from "../base/networks.ts";
import type { Exposure } from "../config/exposure.ts";
import { emptyReply } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";
import { ConnectionAcceptor, SERVER_OPTIONS } from "./connection-acceptor.ts";
import { errorPage } from "./error-page.ts";
import { narrowestFirst, targetAt } from "./hosts.ts";
import type { ExposedListener, ExposingNode } from "./listener.ts";
import { respond } from "./site-http.ts";
import { targetOf } from "./site-request.ts";

const CHALLENGE = /^\/\.well-known\/acme-challenge\/([\w-]{16,128})$/;
/**
 * How many challenges may be looked up elsewhere at once. Anyone can make up a token, and each token is a question to
 * every other server.
 */
const MOST_ASKING = 16;

/** `redirect`: answers a CA's challenges (RFC 8555 section 8.3), and sends all else to HTTPS. */
export class Redirector implements ExposedListener {
  readonly pending = 0;
  private sites: readonly Exposure[] = [];
  private isProxy: Network = anyOf();
  private asking = 0;
  private readonly acceptor: ConnectionAcceptor;

  private constructor(
    address: HostPort,
    private readonly node: ExposingNode,
  ) {
    const server = http.createServer(SERVER_OPTIONS, (request, response) => {
      this.answer(request.resume())
        .then((reply) => respond(reply, request, response))
        .catch(() => request.socket.destroy());
    });
    this.acceptor = new ConnectionAcceptor(server, address, (peer) => this.isProxy(peer));
  }

  static async open(exposures: readonly Exposure[], address: HostPort, node: ExposingNode): Promise<Redirector> {
    const redirector = new Redirector(address, node);
    await redirector.use(exposures);
    return redirector;
  }

  use(exposures: readonly Exposure[]): Promise<void> {
    this.sites = narrowestFirst(exposures);
    this.isProxy = anyOf(exposures.flatMap(({ trustProxy = [] }) => trustProxy));
    return this.acceptor.open(exposures.some(({ trustProxy }) => trustProxy));
  }

  close(): void {
    this.acceptor.close();
  }

  private async answer(request: http.IncomingMessage): Promise<Reply> {
    const target = targetOf(request, [request.headers.host ?? ""]);
    if (!target?.host) return errorPage(400);
    const { host, path, query } = target;
    const site = this.sites.find((each) => targetAt(each, hostNameOf(host), this.node.hosts) !== undefined);
    if (!site) return errorPage(404);
    const token = site.acme && CHALLENGE.exec(path)?.[1];
    if (token) {
      const text = this.node.certificates?.answerTo(token) ?? (await this.askOthers(token));
      return text
        ? { ...emptyReply(200), contentType: "application/octet-stream", body: Buffer.from(text) }
        : errorPage(404);
    }
    const port = site.listen.port === 443 ? "" : `:${site.listen.port}`;
    return emptyReply(308, `location:https://${host.replace(/:\d*$/, "")}${port}${path}${query && `?${query}`}\n`);
  }

  private async askOthers(token: string): Promise<string | undefined> {
    try {
      return ++this.asking > MOST_ASKING ? undefined : await this.node.fleet?.challengeElsewhere(token);
    } finally {
      this.asking--;
    }
  }
}
