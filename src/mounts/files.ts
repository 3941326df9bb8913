import { constants, statSync } from "node:fs";
import { open, readlink } from "node:fs/promises";
import { join } from "node:path";
import Negotiator from "negotiator";
import { causeOf, codeOf, UsageError } from "../base/errors.ts";
import { ancestorsOf } from "../base/paths.ts";
import type { ServedDirectory } from "../config/directory.ts";
import type { Settings } from "../config/table.ts";
import { discard, isBytes } from "../event/body.ts";
import { CODE, emptyReply, failure, Refused, refusal } from "../event/failure.ts";
import { listOf } from "../event/headers.ts";
import type { Mount, MountEvent } from "../event/mount.ts";
import type { Reply } from "../event/types.ts";
import { AS_BYTES, bytesOf, fromText, isVisible, namesIn, type Root, resolveLinks } from "./file-paths.ts";
import { fileReply } from "./file-reply.ts";
import { listing } from "./listing.ts";
import { isBackup, PrivateFiles, realPathOf } from "./private-files.ts";

const MISSING = /^(ENOENT|ENOTDIR|ELOOP|ENAMETOOLONG|ENXIO)$/;

/** A file that is missing, hidden or outside the directory gets this same answer. */
function notFound(): Reply {
  return failure(404, CODE.noHandler, "NoSuchFile", "There is no such file.");
}

/** Java's HttpURLConnection sends this `Accept` header unless it is told otherwise, although it is not a browser. */
const JAVA_DEFAULT = /^text\/html, image\/gif, image\/jpeg, /;

function prefersHtml(accept = ""): boolean {
  const accepted = new Negotiator({ headers: { accept } });
  return !JAVA_DEFAULT.test(accept) && accepted.mediaType(["application/json", "text/html"]) === "text/html";
}

/**
 * Returns the reply for a file, or the real path of a directory. Returns `undefined` for what is missing or may not be
 * seen.
 */
async function find(event: MountEvent, root: Root, path: string): Promise<Reply | string | undefined> {
  const real = await resolveLinks(path).catch((error) => {
    if (!MISSING.test(codeOf(error))) throw error;
  });
  if (!real || !isVisible(root, real)) return undefined;
  // Without O_NONBLOCK, opening a FIFO would wait for ever.
  const file = await open(bytesOf(real), constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  let reply: Reply | undefined;
  try {
    // A directory on the way could have been swapped for a symlink since the check. Linux can say what was opened.
    const opened = await readlink(`/proc/self/fd/${file.fd}`, AS_BYTES).catch(() => real);
    const stats = await file.stat({ bigint: true });
    if (!isVisible(root, opened) || (stats.isFile() && (await isBackup(file, stats)))) return undefined;
    if (stats.isFile()) reply = await fileReply(event, path, file, stats);
    return stats.isDirectory() ? opened : reply;
  } finally {
    if (!reply || isBytes(reply.body)) await file.close();
  }
}

async function directory(event: MountEvent, root: Root, dir: string, list: boolean): Promise<Reply> {
  if (list && !prefersHtml(listOf(event.headers, "accept"))) return listing(event, root, dir, false);
  const findIndex = (asked: MountEvent): ReturnType<typeof find> => find(asked, root, join(dir, "index.html"));
  if (!list && typeof (await findIndex({ ...event, verb: "head" })) !== "object") return notFound();
  // A directory's URL must end in a slash for relative links to work. The redirect is relative too, so that it works
  // behind any proxy.
  if (!event.path.endsWith("/")) {
    const last = (event.base + event.path).replace(/.*\//, "");
    return emptyReply(302, `location:./${last}/${event.query && `?${event.query}`}\n`);
  }
  const index = await findIndex(event);
  return typeof index === "object" ? index : list ? listing(event, root, dir, true) : notFound();
}

async function read(event: MountEvent, root: Root, list: boolean): Promise<Reply> {
  const names = namesIn(event.path, root);
  const found = names && (await find(event, root, join(root.path, ...names)));
  if (typeof found !== "string") return found ?? notFound();
  const reply = await directory(event, root, found, list);
  return list ? { ...reply, headers: `${reply.headers}vary:Accept\n` } : reply;
}

async function write(event: MountEvent, root: Root, settings: Settings): Promise<Reply> {
  // Visitors never write, because the node that exposes a directory as a site cannot know that it is writable.
  if (event.caller.kind === "visitor")
    return { ...refusal("MethodNotAllowed", "A site's visitors cannot change files."), headers: "allow:GET, HEAD\n" };
  const [{ changeFile }, { isOwnFile }] = await Promise.all([import("./file-writes.ts"), import("./own-files.ts")]);
  return (await changeFile(event, root, (path) => isOwnFile(settings, path))) ?? notFound();
}

/** `--files NAME=DIR`. */
export function serveFiles(name: string, { dir, list = true, writable }: ServedDirectory, settings: Settings): Mount {
  const privateFiles = new PrivateFiles(settings);
  try {
    if (!statSync(dir).isDirectory()) throw new Error("it is not a directory");
  } catch (error) {
    throw new UsageError(`Cannot serve --files ${name}=${dir}: ${causeOf(error)}.`);
  }
  if (privateFiles.isStateDirectory(dir)) {
    const misplaced = settings.sources.files?.includes(" in ") && name in settings;
    throw new UsageError(
      `Cannot serve --files ${name}=${dir}: it holds a node's keys and state.\n${misplaced ? `If that line is the setting ${name}, move it above the first [section] of ${settings.config}.` : "Serve another directory."}`,
    );
  }
  if (writable && ancestorsOf(realPathOf(dir)).includes(realPathOf(settings.dir)))
    throw new UsageError(
      `[files.${name}] cannot be writable: ${dir} is in the state directory.\nServe another directory.`,
    );
  async function serve(event: MountEvent): Promise<Reply> {
    try {
      // Resolved each time, because DIR may be a symlink that a deployment moves.
      const root = { path: await resolveLinks(fromText(dir)), wellKnown: !list, privateFiles };
      return await (event.verb === "get" || event.verb === "head"
        ? read(event, root, list)
        : write(event, root, settings));
    } finally {
      discard(event.body);
    }
  }
  return {
    kind: "files",
    verbs: writable ? ["get", "head", "put", "delete"] : ["get", "head"],
    route(event): Promise<Reply> {
      return serve(event).catch((error) => {
        if (error instanceof Refused) return error.reply;
        if (error instanceof URIError)
          return refusal("BadRequest", "The path has a malformed percent-escape. Write a literal % as %25.");
        if (MISSING.test(codeOf(error))) return notFound();
        const denied = /^(EACCES|EPERM)$/.test(codeOf(error));
        return failure(
          denied ? 403 : 500,
          CODE.threw,
          "Unreadable",
          `The file cannot be read: ${denied ? causeOf(error) : codeOf(error) || causeOf(error)}.`,
        );
      });
    },
  };
}
