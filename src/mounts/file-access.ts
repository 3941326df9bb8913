import type { BigIntStats } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { ignore } from "../base/errors.ts";
import { attributesOf, removeAttribute, setAttribute } from "../runtime/attributes.ts";

const ACL = "system.posix_acl_access";
const DEFAULT_ACL = "system.posix_acl_default";
/** These are about the old content. Like a set-id bit, a capability must not pass to a program that was just sent. */
const NOT_PASSED_ON = new Set([ACL, "security.capability", "security.ima", "security.evm"]);
/** In the kernel's form of an ACL, a version is followed by entries of a tag, the permissions and an id. */
const ACL_LAYOUT = { first: 4, entry: 8, permissions: 2 };
const TAGS = { group: 0x04, others: 0x20 };

/** Where an ACL has the permissions of the entry with this tag. */
function placeOf(acl: Buffer, tag: number): number {
  let at = ACL_LAYOUT.first;
  while (acl.readUInt16LE(at) !== tag) at += ACL_LAYOUT.entry;
  return at + ACL_LAYOUT.permissions;
}

/** With an ACL, the group's bits of a mode are only a mask. */
function groupRightsOf(mode: number, acl: Buffer | undefined): number {
  return (mode >> 3) & (acl ? acl.readUInt16LE(placeOf(acl, TAGS.group)) : 0o7) & 0o7;
}

/**
 * The mode with these rights for the group. If the group is another one now, users have moved between it and the others,
 * and so both get only what both had.
 */
function modeFor(mode: number, ofGroup: number, isSameGroup: boolean): number {
  const ofOthers = mode & 0o7;
  const common = ofGroup & ofOthers;
  return (mode & ~0o77) | (isSameGroup ? (ofGroup << 3) | ofOthers : (common << 3) | common);
}

/** Gives a new file or directory those of its directory's permissions that are `allowed`. */
export async function takeAccessOf(made: FileHandle, directory: FileHandle, allowed: number): Promise<void> {
  const { mode, gid } = await directory.stat();
  const attributes = attributesOf(Buffer.from(`/proc/self/fd/${directory.fd}/.`));
  // Under a default ACL it has entries of its own, and the mode only masks those.
  const ofGroup = groupRightsOf(mode, attributes.has(DEFAULT_ACL) ? undefined : attributes.get(ACL));
  await made.chmod(modeFor(mode, ofGroup, (await made.stat()).gid === gid) & allowed);
}

/**
 * Gives a file the mode, the ACL and the attributes of the one at `path` that it replaces, and as far as this user can,
 * its owner and group. Throws.
 */
export async function passOnAccess(file: FileHandle, path: Buffer, old: BigIntStats): Promise<void> {
  const attributes = attributesOf(path);
  for (const [name, value] of attributes) {
    const isKept = NOT_PASSED_ON.has(name) || !value || setAttribute(file.fd, name, value);
    // The system's own attributes, such as a security label, may be beyond this user.
    if (!isKept && name.startsWith("user.")) throw new Error(`its attribute ${name} could not be kept`);
  }
  await file
    .chown(Number(old.uid), Number(old.gid))
    .catch(() => file.chown(-1, Number(old.gid)))
    .catch(ignore);
  const acl = attributes.get(ACL);
  const isSameGroup = (await file.stat()).gid === Number(old.gid);
  const mode = modeFor(Number(old.mode) & 0o777, groupRightsOf(Number(old.mode), acl), isSameGroup);
  if (!attributes.has(ACL)) {
    // The directory's default ACL has given it entries that the old file did not have.
    removeAttribute(file.fd, ACL);
    return file.chmod(mode);
  }
  if (acl && !isSameGroup) for (const tag of Object.values(TAGS)) acl.writeUInt16LE(mode & 0o7, placeOf(acl, tag));
  // An ACL sets the mode too.
  if (!acl || !setAttribute(file.fd, ACL, acl)) throw new Error("its ACL could not be kept");
}
