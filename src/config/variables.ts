import { LIMITS } from "../base/limits.ts";

// The environment variables that a deployment's settings may give it.

const NAME = /^[A-Za-z_]\w{0,63}$/;

/** Each of these makes a loader, a runtime or a shell run other code, or belongs to restpipe or to systemd. */
const RESERVED = [
  /^(RP|RESTPIPE|BUN|JSC|LD|DYLD|GLIBC|MIMALLOC|BASH_FUNC|WATCHDOG)_/,
  /^NODE_(OPTIONS|PATH|CHANNEL_FD|CHANNEL_SERIALIZATION_MODE|UNIQUE_ID|PRESERVE_SYMLINKS|COMPILE_CACHE)$/,
  /^(PATH|PWD|IFS|ENV|BASH_ENV|SHELLOPTS|GCONV_PATH|LOCPATH|OPENSSL_CONF|OPENSSL_MODULES|OPENSSL_ENGINES)$/,
  /^(NOTIFY_SOCKET|JOURNAL_STREAM|LISTEN_FDS|LISTEN_PID|__proto__)$/,
];

/** Says what is wrong with any setting's value, without showing it. */
export function faultOfValue(key: string, value: string): string | undefined {
  if (value.includes("\0") || !value.isWellFormed())
    return `The value of ${key} is not text. Encode it, as with \`base64 -w0\`.`;
  if (Buffer.byteLength(value) > LIMITS.settingBytes)
    return `The value of ${key} has over ${LIMITS.settingBytes} bytes. Send that much with the code, as a file.`;
  return undefined;
}

export function faultOfVariableName(name: string): string | undefined {
  if (!NAME.test(name))
    return `A variable's name is up to 64 letters, digits or "_", and does not start with a digit. "${name.slice(0, 24)}" is not one.`;
  if (RESERVED.some((pattern) => pattern.test(name)))
    return `${name} cannot be set, since it would change how the handler's process itself runs.${name.startsWith("RP_") ? " For a setting of the node, use `restpipe set restpipe`." : ""}`;
  return undefined;
}
