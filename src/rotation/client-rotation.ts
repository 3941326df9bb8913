import { createPrivateKey, X509Certificate } from "node:crypto";
import type { Endpoint } from "../base/address.ts";
import { type BackoffPolicy, backoffMs } from "../base/backoff.ts";
import { ignore, messageOf, UserError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import type { HostIdentity } from "../deploy/host/sealing-key.ts";
import { Refused } from "../event/failure.ts";
import type { ClientIdentity } from "../identity/client/client-identity.ts";
import { probeServer } from "../pipe/dialler.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { HeldState } from "../storage/held-state.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import type { Credentials } from "../transport/tls/certificate.ts";
import type { HostWays } from "./host-follower.ts";
import { type NodeRotationState, openRotationFile } from "./rotation-file.ts";
import {
  earlierFleets,
  isIssuedBy,
  keyOfCa,
  MOST_EARLIER,
  type MoveRequest,
  type RotationNotice,
  signersOf,
} from "./succession.ts";
import type { TwoIdentities } from "./two-identities.ts";

const FAULT = "a new CA";
/** A refusal counts against the client's whole address, so a client that stays locked out asks less and less often. */
const LOOKING: BackoffPolicy = { firstMs: 1000, longestMs: 300_000, factor: 2, jitter: 0.5 };

export interface RotatingClient extends Pick<HostWays, "trusted"> {
  readonly identity: ClientIdentity;
  readonly pipeSettings: PipeSettings;
  ask(request: MoveRequest): Promise<string> | undefined;
}

/** On a client: follows `ca rotate`. It loads the code for that only once there is a new CA. */
export class ClientRotation {
  private readonly file: HeldState<NodeRotationState>;
  private work: Promise<unknown> = Promise.resolve();
  private looks = { count: 0, notBefore: 0 };
  private underOldCa: { readonly cert: string; readonly identity: HostIdentity } | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly client: RotatingClient,
  ) {
    this.file = openRotationFile(settings);
  }

  /** The identity that signers know the host by. Until a change is finished, their fleet is still the old CA. */
  get signersIdentity(): HostIdentity | undefined {
    const { identity } = this.client.identity;
    const { both } = this.file.state;
    if (!identity || !both || !isIssuedBy(identity.certificate, both.next.ca)) return identity;
    const { key, cert } = both.old;
    if (this.underOldCa?.cert !== cert)
      this.underOldCa = {
        cert,
        identity: { name: identity.name, key: createPrivateKey(key), chain: [new X509Certificate(cert)] },
      };
    return this.underOldCa.identity;
  }

  /** The keys of the CAs that this host's own has followed. What was signed for those is signed for its fleet. */
  formerFleet(trusted: ReadonlySet<string>): string[] {
    const { identity } = this.client.identity;
    const { both, left = {}, lineage } = this.file.state;
    const issuer = identity?.authorities.find((each) => identity.certificate.verify(each.publicKey));
    const keys = issuer ? [keyOfCa(String(issuer))] : [];
    if (both && keys.includes(keyOfCa(both.next.ca))) keys.push(keyOfCa(both.old.ca));
    for (const key of keys) if (left[key] && !keys.includes(left[key])) keys.push(left[key]);
    const vouched = earlierFleets(keys, lineage, (each) => signersOf(each).some((key) => trusted.has(key)));
    return [...keys, ...vouched.flat()];
  }

  /** The server's control event `rotation`. Throws why the host could not do as it says. */
  async hear(notice: RotationNotice): Promise<void> {
    const lineage = [notice.lineage ?? []].flat().slice(0, MOST_EARLIER);
    // This comes first, since the server's next message may be an order that needs it.
    if (!Bun.deepEquals(lineage, this.file.state.lineage ?? [])) this.file.save({ lineage });
    const ask = (request: MoveRequest): Promise<string> =>
      this.client.ask(request) ?? Promise.reject(new Refused("Unavailable", "There is no pipe."));
    const { followNotice } = await import("./host-follower.ts");
    await this.change((identities) => followNotice(notice, identities, this.ways, ask));
  }

  connected(): void {
    this.looks = { count: 0, notBefore: 0 };
    clearFault(FAULT);
  }

  /** One side has refused the other's certificate, as it would after a change of CA. `code` says which. */
  async lockedOut(code: string, server: Endpoint): Promise<void> {
    const { identity, pipeSettings } = this.client;
    const isCandidate = (code === "foreign" || code === "certificate") && identity.identity?.builtIn;
    if (!isCandidate || performance.now() < this.looks.notBefore) return;
    // Every server gets its turn before the pause.
    const rounds = ++this.looks.count / identity.plan.servers.length;
    if (Number.isInteger(rounds)) this.looks.notBefore = performance.now() + backoffMs(LOOKING, rounds - 1);
    const { askToMove, fetchNotice } = await import("./late-move.ts");
    const network = { proxy: identity.plan.proxy, timeoutMs: pipeSettings.heartbeats.answerMs };
    const { findWayBack } = await import("./host-follower.ts");
    const notice = await fetchNotice(server, network).catch(() => undefined);
    const ask = (request: MoveRequest): Promise<string> => askToMove(server, network, request);
    await this.change((identities) => findWayBack(notice, code === "certificate", identities, this.ways, ask)).catch(
      (error) => setFault(FAULT, `This host cannot move to its fleet's new CA. ${messageOf(error)}`),
    );
  }

  private get ways(): HostWays {
    return { trusted: this.client.trusted, prove: (credentials) => this.prove(credentials) };
  }

  /** Changes take turns, and the client takes up whatever each has left in its files. */
  private change(step: (identities: TwoIdentities) => unknown): Promise<void> {
    const work = this.work.then(async () => {
      if (this.file.obstacle) throw new UserError(this.file.obstacle);
      const { TwoIdentities } = await import("./two-identities.ts");
      const { identityDiskOf } = await import("./identity-disk.ts");
      const identities = new TwoIdentities(this.file, identityDiskOf(this.settings));
      await Promise.try(step, identities).finally(() => this.client.identity.reload());
    });
    this.work = work.catch(ignore);
    return work;
  }

  private async prove(credentials: Credentials): Promise<void> {
    const { identity, pipeSettings } = this.client;
    const plan = { ...identity.plan, credentials };
    await Promise.any(plan.servers.map((server) => probeServer(plan, server, pipeSettings))).catch(({ errors }) => {
      throw new UserError(`It cannot connect with the new certificate: ${messageOf(errors[0])}.`);
    });
  }
}
