import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { decodeToken } from "../../src/identity/joining/token.ts";
import { join as messages } from "../../src/wire/codec.ts";
import { startClient } from "./nodes.ts";
import { dialPeer, frame } from "./peer.ts";
import { eventually, restpipe, tempDir } from "./process.ts";

export const newKey = () =>
  generateKeyPairSync("ec", { namedCurve: "P-256" }).publicKey.export({ type: "spki", format: "der" });

/** One request to join, frame by frame. Resolves with the result and the certified name, or with nothing if the connection is lost. */
export async function askToJoin(server, token, publicKey = newKey(), more = {}) {
  const peer = await dialPeer(server.port, {}, { alpn: "restpipe-join/1" });
  peer.write(
    frame(0x21, 0, messages.Request.encode({ secret: decodeToken(token).secret, publicKey, ...more }).finish()),
  );
  await eventually(() => peer.closed || peer.frames.some(({ type }) => type === 0xa1));
  peer.socket.destroy();
  const answer = peer.frames.find(({ type }) => type === 0xa1);
  const result = answer && messages.Result.decode(answer.payload);
  return result && { ...result, name: result.certificate && new X509Certificate(result.certificate).subject.slice(3) };
}

/** A blank host. */
export const joinWith = (server, token, flags = [], options = {}) =>
  startClient(server, "", ["--join", token, ...flags], { dir: tempDir(), via: null, ...options });

export const nameOf = async (client) => (await client.json("/_/status")).name;
export const ca = (server, ...words) => restpipe(["ca", ...words, "--dir", server.dir]);
export const listOf = async (server, what) => JSON.parse(await server.ca(what, "--json"));
export const rowsOf = async (server, name = "*") =>
  (await server.json(`/_/clients?clients=${encodeURIComponent(name)}`)).clients;
