import { X509Certificate } from "node:crypto";
import { ignore, messageOf, UserError } from "../base/errors.ts";
import { mapInSlices } from "../base/slices.ts";
import type { Settings } from "../config/table.ts";
import { askControl } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { JoinResult } from "../identity/ca/authority.ts";
import type { WayBack } from "../identity/joining/enrolment.ts";
import { knownKeyOf } from "../identity/names/known-keys.ts";
import type { ServerIdentity } from "../identity/server-identity.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { isBuiltIn } from "../transport/tls/serials.ts";
import { noticeOf, RotationAnnouncer } from "./announcer.ts";
import type { RotationRecord } from "./records.ts";
import type { RotatingCa, RotationState } from "./rotating-ca.ts";
import { openRotationFile } from "./rotation-file.ts";
import type { MoveRequest } from "./succession.ts";

const FAULT = "a new CA";
const RETRY_MS = 2000;

/** On a server: its part in `ca rotate`. Until there is a new CA, it only learns its clients' keys. */
export class ServerRotation implements WayBack {
  /** A client's control event `recertify`, and the same from another server. */
  readonly recertifying: Route = question<MoveRequest>((request) => this.recertify(Object(request)));
  private readonly announcer: RotationAnnouncer;
  private work: Promise<void> = Promise.resolve();
  private retry: Timer | undefined;
  private stopped = false;

  /** `toAuthority` is the way to the server of the cluster that has the CA's key. */
  constructor(
    private readonly settings: Settings,
    private readonly identity: ServerIdentity & { readonly state: RotationState },
    private readonly pipes: ReadonlySet<Pipe>,
    private readonly toAuthority: (() => Promise<Route>) | undefined,
  ) {
    this.announcer = new RotationAnnouncer(identity.state.rotation, identity.state.keys);
  }

  /** Resolves once the server's files are as the record says, or could not be made so. */
  start(): Promise<void> {
    const { state, files } = this.identity;
    this.learn(files.identity.certificate);
    state.rotation.records.register.listeners.push(() => void this.follow());
    return this.follow();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.retry);
  }

  /** Resolves once the server has done what it can about the latest record. */
  settled(): Promise<void> {
    return this.work;
  }

  /** Throws `UserError` on a server that lacks the CA's key. */
  async ca(): Promise<RotatingCa> {
    const { authority, state } = this.identity;
    if (!authority) throw new UserError("This server does not have the CA's key. Ask the one that has ca.key.pem.");
    return new (await import("./rotating-ca.ts")).RotatingCa(this.settings.dir, authority, state);
  }

  opened(pipe: Pipe): void {
    if (!pipe.certificate) return;
    this.learn(new X509Certificate(pipe.certificate.der));
    this.announcer.tell(pipe, true);
  }

  notice(): string | undefined {
    const { latest } = this.identity.state.rotation;
    return latest && JSON.stringify(noticeOf(latest));
  }

  async move(text: string): Promise<JoinResult> {
    try {
      const request: MoveRequest = Object(JSON.parse(text));
      return { certificate: await this.recertify(request), name: request.name };
    } catch (error) {
      return { refusal: messageOf(error), temporary: error instanceof Refused && error.kind === "Unavailable" };
    }
  }

  /** Once a change has begun, anybody may be holding the old CA's key, so its certificates teach nothing. */
  private learn(certificate: X509Certificate): void {
    const { rotation, keys } = this.identity.state;
    const { latest, currentSince } = rotation;
    const isLeaving = latest?.phase !== "aborted" && latest?.oldName === certificate.issuer;
    if (!isLeaving && isBuiltIn(certificate.serialNumber))
      keys.learn(certificate, latest?.phase === "moving" ? Number.POSITIVE_INFINITY : currentSince);
  }

  private async recertify(request: MoveRequest): Promise<string> {
    if (this.identity.authority || !this.toAuthority) return (await this.ca()).recertify(request);
    const route = await this.toAuthority().catch((error) => {
      throw new Refused("Unavailable", `It must wait, because ${messageOf(error)}.`);
    });
    return askControl<string>(route, "recertify", request);
  }

  private follow(): Promise<void> {
    this.work = this.work.then(async () => {
      const record = this.identity.state.rotation.latest;
      if (!record || this.stopped) return;
      await this.followOwn(record);
      // A hub with a large fleet must go on answering meanwhile.
      await mapInSlices([...this.pipes], (pipe) => pipe.state === "open" && this.announcer.tell(pipe, false));
    });
    return this.work;
  }

  private async followOwn(record: RotationRecord): Promise<void> {
    const { state, files, authority } = this.identity;
    const { name, certificate } = files.identity;
    const own = knownKeyOf(certificate);
    clearTimeout(this.retry);
    try {
      const { followRecord } = await import("./server-follower.ts");
      const { TwoIdentities } = await import("./two-identities.ts");
      const disk = (await import("./identity-disk.ts")).identityDiskOf(this.settings);
      const identities = new TwoIdentities(openRotationFile(this.settings), disk);
      const isStranger = !state.keys.of(name, own.ca, 0).some(({ key }) => key === own.key);
      if (authority && isStranger) await state.keys.add(name, own);
      const ask = (request: MoveRequest): Promise<string> => this.recertify(request);
      await followRecord(record, { disk, identities, authority, ask }).finally(() => files.reload());
      clearFault(FAULT);
      const progress = {
        moved: record.phase !== "aborted",
        reached: record.phase,
        cause: undefined,
        stranger: undefined,
      };
      await state.rotation.note(name, record, progress);
    } catch (error) {
      setFault(FAULT, `This server cannot follow the change of CA. ${messageOf(error)}`);
      const stranger = own.ca === record.oldName ? own : undefined;
      await state.rotation.note(name, record, { cause: messageOf(error), stranger }).catch(ignore);
      this.retry = setTimeout(() => void this.follow(), RETRY_MS).unref();
    }
  }
}
