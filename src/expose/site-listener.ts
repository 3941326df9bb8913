import * as http from "node:http";
import * as https from "node:https";
import type { Socket } from "node:net";
import { canonicalIp, type HostPort, hostNameOf } from "../base/address.ts";
import { LIMITS } from "../base/limits.ts";
import type { Exposure } from "../config/exposure.ts";
import { isBytes } from "../event/body.ts";
import { OPTIONAL_UPGRADES } from "../event/headers.ts";
import type { Reply } from "../event/types.ts";
import type { ExposedListener, ExposingNode } from "./listener.ts";
import { Site } from "./site.ts";
import { attachUpload, hasUpload, resetSocket, respond } from "./site-http.ts";
import { errorPage, readSiteRequest, type SiteRequest, sendSiteRequest } from "./site-request.ts";
import { upgrade } from "./site-upgrade.ts";
import { admitVisitor } from "./visitors.ts";

/** A visitor may send many requests on one connection without waiting, so these are counted apart. */
let requests = 0;

/** With a body, or as a mere offer, it is an ordinary request. */
function isUpgrade(request: http.IncomingMessage): boolean {
  return !hasUpload(request) && !OPTIONAL_UPGRADES.test(request.headers.upgrade ?? "h2c");
}

/** The sites on one address. It is `node:http` because `Bun.serve` drops lengths, trailers and a GET's body, and rewrites URLs. */
export class SiteListener implements ExposedListener {
  pending = 0;
  private sites: Site[] = [];
  private readonly server: http.Server | https.Server;

  private constructor(
    exposures: readonly Exposure[],
    private readonly node: ExposingNode,
  ) {
    this.sites = this.sitesOf(exposures);
    const options = {
      maxHeaderSize: LIMITS.siteHeadBytes,
      headersTimeout: LIMITS.siteHeadSeconds * 1000,
      handshakeTimeout: LIMITS.siteHeadSeconds * 1000,
      keepAliveTimeout: LIMITS.siteIdleSeconds * 1000,
      // An upload may take any time while it moves. Its call's timeout sees to that.
      requestTimeout: 0,
      connectionsCheckingInterval: 1000,
      shouldUpgradeCallback: isUpgrade,
    };
    const tls = this.sites[0]?.tls;
    const SNICallback: https.ServerOptions["SNICallback"] = (name, use) => {
      const site = this.sites.find((each) => each.targetFor(hostNameOf(name)) !== undefined) ?? this.sites[0];
      use(null, site?.tls?.context);
    };
    this.server = tls ? https.createServer({ ...options, ...tls.pair, SNICallback }) : http.createServer(options);
    this.server
      .on("connection", (socket: Socket) => {
        const leave = admitVisitor(canonicalIp(socket.remoteAddress ?? "") ?? "");
        if (leave) socket.once("close", leave);
        else socket.destroy();
      })
      .on("request", (request, response) => void this.serve(request, response).catch(() => resetSocket(request.socket)))
      .on("upgrade", (request, socket, early) => {
        const visit = this.begin(request);
        void upgrade(visit, node.route, request.headers.upgrade ?? "", socket as Socket, early);
      });
  }

  /** Throws `UserError`, or the error of binding. */
  static async open(exposures: readonly Exposure[], address: HostPort, node: ExposingNode): Promise<SiteListener> {
    const listener = new SiteListener(exposures, node);
    await new Promise<void>((resolve, reject) =>
      listener.server.on("error", reject).listen({ ...address, exclusive: true }, resolve),
    ).catch((error) => {
      listener.close();
      throw error;
    });
    return listener;
  }

  use(exposures: readonly Exposure[]): void {
    const [old, sites] = [this.sites, this.sitesOf(exposures)];
    this.sites = sites;
    for (const site of old) if (!sites.includes(site)) site.stop();
    this.useFirstCertificate();
  }

  close(): void {
    for (const site of this.sites) site.stop();
    this.server.close();
  }

  private sitesOf(exposures: readonly Exposure[]): Site[] {
    const siteOf = (exposure: Exposure): Site =>
      this.sites.find((site) => Bun.deepEquals(site.exposure, exposure)) ??
      new Site(exposure, this.node.hosts, () => this.useFirstCertificate());
    return exposures.map(siteOf).sort((a, b) => a.breadth - b.breadth);
  }

  /** For a visitor who names no host. */
  private useFirstCertificate(): void {
    const pair = this.sites[0]?.tls?.pair;
    if (pair) (this.server as https.Server).setSecureContext(pair);
  }

  private begin(request: http.IncomingMessage): SiteRequest | Reply {
    if (requests >= LIMITS.visitors) return errorPage(503);
    const visit = readSiteRequest(request, this.sites, this.node.timeoutMs);
    if (!("event" in visit)) return visit;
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
    if (!("event" in visit)) return respond(visit, request, response);
    const { event } = visit;
    const { lifetime } = event;
    response.on("close", () => lifetime.end(response.writableFinished ? "done" : "cancelled"));
    const unread = hasUpload(request) ? await attachUpload(event, request) : undefined;
    const reply = unread ?? (await sendSiteRequest(visit, this.node.route));
    lifetime.replied();
    respond(reply, request, response);
    // A response that waits behind another on its connection hears nothing if that closes.
    if (isBytes(reply.body)) lifetime.end("done");
    else if (!response.socket) request.socket.once("close", () => lifetime.end("cancelled"));
    if (request.socket.destroyed) lifetime.end("cancelled");
  }
}
