// The user and password in a URL.

/** Still percent-encoded. */
export interface UrlLogin {
  readonly username: string;
  readonly password: string;
}

export const MASK = "********";

/** A password that is not percent-encoded may hold a slash, which only a port before it tells from a path. */
const LOGIN_IN_URL = /:\/\/(?:(?![^\s/@]*:\d*\/)[^\s/@:[]*:\S{0,500}|[^\s/@]{1,500})@/g;

/** Before a WebSocket's seeming port and path, a word with no dot is a user. */
const LOGIN_LIKE_A_PORT = /(?<=wss?):\/\/(?!localhost:)[^\s/@:.[]+:\d*\/\S{0,500}@/gi;

export function maskCredentials(text: string): string {
  return text.includes("@")
    ? text.replace(LOGIN_LIKE_A_PORT, `://${MASK}@`).replace(LOGIN_IN_URL, `://${MASK}@`)
    : text;
}

/** A password is bytes, and need not be UTF-8. */
export function bytesOfLogin(part: string): Buffer {
  const decoded = part.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return Buffer.from(decoded, "latin1");
}

/** RFC 7617. */
export function basicOf({ username, password }: UrlLogin): string {
  return `Basic ${bytesOfLogin(`${username}:${password}`).toString("base64")}`;
}

export function credentialsAdvice(given: boolean): string {
  return given ? "Check the user and password" : "Put user:password@ before the host";
}
