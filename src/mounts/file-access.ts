import type { BigIntStats } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { ignore } from "../base/errors.ts";
import { attributesOf, removeAttribute, setAttribute } from "../runtime/attributes.ts";

const ACL = "system.posix_acl_access";
/** These are about the old content. Like a set-id bit, a capability must not pass to a program that was just sent. */
const NOT_PASSED_ON = new Set([ACL, "security.capability", "security.ima", "security.evm"]);
/** In the kernel's form of an ACL, a version is followed by entries of a tag, the permissions and an id. */
const ACL_LAYOUT = { first: 4, entry: 8, permissions: 2, groupTag: 4 };

function withGroupLimitedTo(acl: Buffer, permissions: number): Buffer {
  const limited = Buffer.from(acl);
  for (let at = ACL_LAYOUT.first; at < acl.length; at += ACL_LAYOUT.entry) {
    const place = at + ACL_LAYOUT.permissions;
    if (acl.readUInt16LE(at) === ACL_LAYOUT.groupTag)
      limited.writeUInt16LE(acl.readUInt16LE(place) & permissions, place);
  }
  return limited;
}

/**
 * Gives a file the mode, the ACL and the attributes of the one at `path` that it replaces, and as far as this user can,
 * its owner and group. A group that the old file did not have gets no more than everybody had. Throws.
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
  const mode = Number(old.mode) & 0o777;
  const ofGroup = (await file.stat()).gid === Number(old.gid) ? 0o7 : mode & 0o7;
  if (attributes.has(ACL)) {
    const acl = attributes.get(ACL);
    // An ACL sets the mode too.
    if (acl && setAttribute(file.fd, ACL, withGroupLimitedTo(acl, ofGroup))) return;
    throw new Error("its ACL could not be kept");
  }
  // The directory's default ACL has given it entries that the old file did not have.
  removeAttribute(file.fd, ACL);
  await file.chmod(mode & (0o707 | (ofGroup << 3)));
}
