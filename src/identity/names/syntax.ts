import { canonicalIp } from "../../base/address.ts";
import { UsageError } from "../../base/errors.ts";
import { SERVER } from "../../base/names.ts";

/** Every server certificate of the built-in CA has this name, so a client may dial any address. */
export const BUILT_IN_SERVER_NAME = "server.restpipe.internal";

const WORD_CHARACTERS = 6;

/** Checks a name for the built-in CA, and returns it in lower case. */
export function checkName(given: string): string {
  const name = given.toLowerCase();
  if (canonicalIp(name) || /^(0x[\da-f]+|\d+)(\.(0x[\da-f]+|\d+))+\.?$/.test(name)) {
    throw new UsageError(
      `The name "${given}" looks like an IP address, and calls to it would go by address. Choose a name such as web1.`,
    );
  }
  if (name === SERVER) throw new UsageError(`The name "${SERVER}" is reserved. Choose another, such as hub2 or web1.`);
  if (!/^[a-z\d][\w.-]{0,63}$/.test(name) || name.endsWith(".")) {
    throw new UsageError(
      `The name ${JSON.stringify(given)} cannot be used. A name is up to 64 letters, digits, ".", "_" or "-", and starts with a letter or digit.`,
    );
  }
  return name;
}

/** Checks the name of an invite, in which one `*` may stand for a word. */
export function checkInvitedName(given: string): string {
  if (!given.includes("*")) return checkName(given);
  if (!isUsableName(given.replace("*", "x".repeat(WORD_CHARACTERS))))
    throw new UsageError(
      `${JSON.stringify(given)} cannot be used. A shared invite has a name with one *, such as 'pos-*', and up to ${64 - WORD_CHARACTERS} letters, digits, ".", "_" or "-".`,
    );
  return given.toLowerCase();
}

export function isUsableName(name: string): boolean {
  try {
    return !!checkName(name);
  } catch {
    return false;
  }
}

/**
 * Puts a random word in place of the `*`. The word has no vowels, so it spells nothing, and cannot look like an
 * address.
 */
export function filledIn(glob: string): string {
  const letters = "bcdfghjkmnpqrstvwxz23456789";
  const word = Array.from(
    crypto.getRandomValues(new Uint8Array(WORD_CHARACTERS)),
    (byte, at) => letters[byte % (at ? letters.length : 19)],
  );
  return glob.replace("*", word.join(""));
}
