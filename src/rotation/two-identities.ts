import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, X509Certificate } from "node:crypto";
import { UserError } from "../base/errors.ts";
import { caPathFor, type Identity, type IdentityPaths } from "../identity/identity.ts";
import { PRIVATE, PUBLIC } from "../storage/files.ts";
import type { HeldState } from "../storage/held-state.ts";
import { type Credentials, nameOf } from "../transport/tls/certificate.ts";
import { chainPem, keyPem } from "../transport/tls/pem.ts";
import type { CaSide, IdentityUnderCa, NodeRotationState } from "./rotation-file.ts";
import {
  isIssuedBy,
  keyOfCa,
  MOST_EARLIER,
  type MoveRequest,
  movePurpose,
  type Succession,
  signFor,
} from "./succession.ts";

/** A node's identity as it is on the disk at this moment. */
export interface IdentityDisk {
  paths(): IdentityPaths;
  read(): Identity;
  /** A crash leaves the old text or the new. Throws `UserError`. */
  write(path: string, text: string, mode: number): void;
}

function spkiOf(key: KeyObject): string {
  return createPublicKey(key).export({ type: "spki", format: "der" }).toString("base64");
}

/**
 * A node's identities under the old CA and the new, and the steps from one to the other. Wherever a step is cut short,
 * the files hold a whole identity, and the step can be taken again. Each may throw `UserError`.
 */
export class TwoIdentities {
  constructor(
    private readonly file: HeldState<NodeRotationState>,
    private readonly disk: IdentityDisk,
  ) {}

  /** Which of the two is in the files. It is neither once the node has joined again. */
  get side(): CaSide | undefined {
    const { both } = this.file.state;
    const { certificate } = this.disk.read();
    const isInUse = ({ ca, key }: IdentityUnderCa): boolean =>
      isIssuedBy(certificate, ca) && certificate.checkPrivateKey(createPrivateKey(key));
    return both && (["old", "next"] as const).find((side) => isInUse(both[side]));
  }

  isReadyFor({ next }: Succession): boolean {
    return !!this.side && this.file.state.both?.next.ca === next;
  }

  /** If the node still has two identities from an earlier change: the one under the CA that this change replaces. */
  sideReplacedBy({ old }: Succession): CaSide | undefined {
    const isReplaced = (side: CaSide): boolean => keyOfCa(this.both[side].ca) === keyOfCa(old);
    return this.side && (["old", "next"] as const).find(isReplaced);
  }

  isUnder(ca: string): boolean {
    return isIssuedBy(this.disk.read().certificate, ca);
  }

  /** Gets a certificate from the new CA for a fresh key, and keeps it once `prove` has passed. The files stay as they are. */
  async prepare(
    succession: Succession,
    ask: (request: MoveRequest) => Promise<string>,
    prove: (credentials: Credentials) => Promise<void>,
  ): Promise<void> {
    const { name, key: inUse, credentials } = this.disk.read();
    const side = this.sideReplacedBy(succession);
    if (!side && !this.isUnder(succession.old))
      throw new UserError("Its certificate is not from the CA that is being replaced.");
    const oldKey = side ? createPrivateKey(this.both[side].key) : inUse;
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const wish = { name, oldKey: spkiOf(oldKey), newKey: spkiOf(privateKey) };
    const certificate = new X509Certificate(
      await ask({ ...wish, signature: signFor(movePurpose(wish), succession, oldKey) }),
    );
    if (
      !isIssuedBy(certificate, succession.next) ||
      !certificate.checkPrivateKey(privateKey) ||
      nameOf(certificate) !== name
    )
      throw new UserError("The answer is not a certificate from the new CA for this name and key.");
    const next = { ca: succession.next, key: keyPem(privateKey), cert: chainPem([certificate]) };
    await prove({ ...next, ca: credentials.ca + next.ca });
    if (!this.disk.read().key.equals(inUse)) throw new UserError("It has changed its key meanwhile.");
    // An earlier change has ended while the node was away, and this one shows how.
    if (side) this.end(side);
    const { key, cert } = this.disk.read().credentials;
    this.file.save({ both: { old: { ca: succession.old, key, cert }, next } });
  }

  /** What the node would connect with on this side. With `alone`, it trusts no server of the other. */
  credentialsOf(side: CaSide, alone: boolean): Credentials {
    const { key, cert } = this.both[side];
    return {
      key,
      cert: this.side === side ? this.disk.read().credentials.cert : cert,
      ca: this.bundleFor(side, alone),
    };
  }

  /** Puts this identity in the files. The node then trusts both CAs. */
  use(side: CaSide): void {
    const from = this.side;
    if (!from || from === side) return;
    const { key, cert } = this.both[side];
    const present = chainPem([this.disk.read().certificate]);
    // The certificate that it leaves may have been renewed since it was kept.
    if (present !== this.both[from].cert)
      this.file.save({ both: { ...this.both, [from]: { ...this.both[from], cert: present } } });
    this.writeBundle(this.bundleFor(side, false));
    const paths = this.disk.paths();
    // Of several certificates in its file a node takes the one that fits its key, so the key's file is the one switch.
    this.disk.write(paths.crt, present + cert, PUBLIC);
    this.disk.write(paths.key, key, PRIVATE);
    this.disk.write(paths.crt, cert, PUBLIC);
  }

  /** Keeps only this identity, and stops trusting the other's CA. `beforeDistrust` runs once this one is in the files. */
  end(side: CaSide, beforeDistrust?: () => void): void {
    this.use(side);
    const { old, next } = this.both;
    const { certificate, credentials } = this.disk.read();
    if (credentials.cert !== chainPem([certificate]))
      this.disk.write(this.disk.paths().crt, chainPem([certificate]), PUBLIC);
    beforeDistrust?.();
    this.writeBundle(this.bundleFor(side, true));
    const step = side === "next" ? [[keyOfCa(next.ca), keyOfCa(old.ca)]] : [];
    const left = [...Object.entries(this.file.state.left ?? {}), ...step].slice(-MOST_EARLIER);
    this.file.save({ both: undefined, left: Object.fromEntries(left) });
  }

  private get both(): NonNullable<NodeRotationState["both"]> {
    const { both } = this.file.state;
    if (!both) throw new UserError("It has no second identity.");
    return both;
  }

  /** Any other CAs that the node trusts stay. */
  private bundleFor(side: CaSide, alone: boolean): string {
    const { old, next } = this.both;
    const ours = [old, next].map(({ ca }) => keyOfCa(ca));
    const others = this.disk.read().authorities.filter((each) => !ours.includes(keyOfCa(String(each))));
    return (alone ? this.both[side].ca : old.ca + next.ca) + chainPem(others);
  }

  private writeBundle(pem: string): void {
    if (chainPem(this.disk.read().authorities) !== pem) this.disk.write(caPathFor(this.disk.paths(), pem), pem, PUBLIC);
  }
}
