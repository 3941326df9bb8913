import * as http from "node:http";
import * as https from "node:https";
import type { Socket } from "node:net";
import { type HostPort, hostNameOf } from "../base/address.ts";
import { LIMITS } from "../base/limits.ts";
import type { Exposure } from "../config/exposure.ts";
import { isBytes } from "../event/body.ts";
import { OPTIONAL_UPGRADES } from "../event/headers.ts";
import type { Reply } from "../event/types.ts";
import type { KeyPair } from "../transport/tls/served-certificate.ts";
import { ConnectionAcceptor, SERVER_OPTIONS } from "./connection-acceptor.ts";
import { errorPage } from "./error-page.ts";
import { narrowestFirst } from "./hosts.ts";
import type { ExposedListener, ExposingNode } from "./listener.ts";
import { Site } from "./site.ts";
import { afterUpload, hasUpload, resetSocket, respond, withUpload } from "./site-http.ts";
import { readSiteRequest, type SiteRequest, sendSiteRequest } from "./site-request.ts";
import { upgrade } from "./site-upgrade.ts";
import { admitFrom } from "./visitors.ts";

/**
 * The requests in progress at all sites. They are counted apart from connections, since a visitor may send many
 * requests on one connection without waiting.
 */
let requests = 0;

/** A request that has a body, or whose upgrade is merely an offer, is served as an ordinary request. */
function isUpgrade(request: http.IncomingMessage): boolean {
  return !hasUpload(request) && !OPTIONAL_UPGRADES.test(request.headers.upgrade ?? "h2c");
}

/** The sites on one address. It is `node:http` because `Bun.serve` drops lengths, trailers and a GET's body, and rewrites URLs. */
export class SiteListener implements ExposedListener {
  pending = 0;
  private sites: Site[] = [];
  private readonly server: http.Server | https.Server;
  private readonly acceptor: ConnectionAcceptor;

  private constructor(
    exposures: readonly Exposure[],
    address: HostPort,
    private readonly node: ExposingNode,
  ) {
    this.sites = this.sitesOf(exposures);
    const options = { ...SERVER_OPTIONS, shouldUpgradeCallback: isUpgrade };
    const SNICallback: https.ServerOptions["SNICallback"] = (given, use) => {
      const name = hostNameOf(given);
      const site = this.sites.find((each) => each.targetFor(name) !== undefined) ?? this.sites[0];
      if (!site?.exposure.acme) use(null, site?.tls?.context);
      else node.certificates?.contextFor(name).then((context) => use(null, context), use);
    };
    this.server = this.sites[0]?.secure
      ? https.createServer({ ...options, ...this.firstPair, SNICallback })
      : http.createServer(options);
    const isProxy = (address: string): boolean => this.sites.some((site) => site.isProxy(address));
    this.acceptor = new ConnectionAcceptor(this.server, address, isProxy);
    this.server
      .on("request", (request, response) => void this.serve(request, response).catch(() => resetSocket(request.socket)))
      .on("upgrade", (request, socket, early) => {
        const visit = this.begin(request);
        void upgrade(visit, node.route, request.headers.upgrade ?? "", socket as Socket, early);
      });
  }

  /** Throws `UserError`, or the error of binding. */
  static async open(exposures: readonly Exposure[], address: HostPort, node: ExposingNode): Promise<SiteListener> {
    const listener = new SiteListener(exposures, address, node);
    await listener.use(exposures).catch((error) => {
      listener.close();
      throw error;
    });
    return listener;
  }

  async use(exposures: readonly Exposure[]): Promise<void> {
    const old = this.sites;
    const sites = this.sitesOf(exposures);
    this.sites = sites;
    for (const site of old) if (!sites.includes(site)) site.stop();
    if (
      !Bun.deepEquals(
        old.map(({ exposure }) => exposure),
        sites.map(({ exposure }) => exposure),
      )
    )
      this.useFirstCertificate();
    await this.acceptor.open(exposures.some(({ trustProxy }) => trustProxy));
  }

  close(): void {
    for (const site of this.sites) site.stop();
    this.acceptor.close();
  }

  private sitesOf(exposures: readonly Exposure[]): Site[] {
    const siteOf = (exposure: Exposure): Site =>
      this.sites.find((site) => Bun.deepEquals(site.exposure, exposure)) ??
      new Site(exposure, this.node, () => this.useFirstCertificate());
    return narrowestFirst(exposures).map(siteOf);
  }

  /** The certificate and key that a visitor gets if it names no host. */
  private get firstPair(): KeyPair | undefined {
    return this.sites.find(({ tls }) => tls)?.tls?.pair;
  }

  private useFirstCertificate(): void {
    const pair = this.firstPair;
    if (pair) (this.server as https.Server).setSecureContext(pair);
  }

  private begin(request: http.IncomingMessage): SiteRequest | Reply {
    if (requests >= LIMITS.visitors) return errorPage(503);
    const arrival = this.acceptor.arrivalOf(request);
    const visit = readSiteRequest(request, arrival, this.sites, this.node.timeoutMs);
    if (!("event" in visit)) return visit;
    if (visit.visitor.address !== arrival.peer) {
      const leave = admitFrom(visit.visitor.address);
      if (leave) visit.event.lifetime.onEnd(leave);
      else {
        visit.event.lifetime.end("cancelled");
        return errorPage(429);
      }
    }
    requests++;
    this.pending++;
    visit.event.lifetime.onEnd(this.ended);
    return visit;
  }

  private readonly ended = (): void => {
    requests--;
    this.pending--;
  };

  private async serve(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    const visit = this.begin(request);
    if (!("event" in visit)) return respond(await afterUpload(visit, request), request, response);
    const { event } = visit;
    const { lifetime } = event;
    response.on("close", () => lifetime.end(response.writableFinished ? "done" : "cancelled"));
    const send = (): Promise<Reply> => sendSiteRequest(visit, this.node.route);
    const reply = await (hasUpload(request) ? withUpload(visit, request, send) : send());
    lifetime.replied();
    respond(reply, request, response);
    // A response that waits behind another on its connection gets no `close` event if the connection closes.
    if (isBytes(reply.body)) lifetime.end("done");
    else if (!response.socket) request.socket.once("close", () => lifetime.end("cancelled"));
    if (request.socket.destroyed) lifetime.end("cancelled");
  }
}
