// The user and password in a URL.

/** A URL's user and password, both still percent-encoded. */
export interface UrlLogin {
  readonly username: string;
  readonly password: string;
}

export const MASK = "********";

/**
 * Finds the login in a URL. A password that is not percent-encoded may hold a slash, so a slash is taken for the start
 * of the path only if what stands before it looks like a port.
 */
const LOGIN_IN_URL = /:\/\/(?:(?![^\s/@]*:\d*\/)[^\s/@:[]*:\S{0,500}|[^\s/@]{1,500})@/g;

/**
 * Finds a login in a WebSocket's URL that looks like a host, a port and a path, as in `wss://user:12/ab@host`. If the
 * seeming host has no dot, it is taken for a user.
 */
const LOGIN_LIKE_A_PORT = /(?<=wss?):\/\/(?!localhost:)[^\s/@:.[]+:\d*\/\S{0,500}@/gi;

export function maskCredentials(text: string): string {
  return text.includes("@")
    ? text.replace(LOGIN_LIKE_A_PORT, `://${MASK}@`).replace(LOGIN_IN_URL, `://${MASK}@`)
    : text;
}

/** Percent-decodes a part of a login into bytes, since a password need not be UTF-8. */
export function bytesOfLogin(part: string): Buffer {
  const decoded = part.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return Buffer.from(decoded, "latin1");
}

/** Returns the value of an authorization header for HTTP Basic (RFC 7617). */
export function basicOf({ username, password }: UrlLogin): string {
  return `Basic ${bytesOfLogin(`${username}:${password}`).toString("base64")}`;
}

export function credentialsAdvice(given: boolean): string {
  return given ? "Check the user and password" : "Put user:password@ before the host";
}
