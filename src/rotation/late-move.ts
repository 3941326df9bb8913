import type { Endpoint } from "../base/address.ts";
import { UserError } from "../base/errors.ts";
import { type Dialling, withChannel } from "../identity/client/join.ts";
import { decode, join } from "../wire/codec.ts";
import { FRAME } from "../wire/frame.ts";
import type { MoveRequest, RotationNotice } from "./succession.ts";

// A client that can open no pipe asks over the connection for joins. That proves nothing of the server, and need not.

export function fetchNotice(server: Endpoint, network: Dialling): Promise<RotationNotice | undefined> {
  return withChannel(server, network, async (channel) => {
    const { type, payload } = await channel.expect(FRAME.joinOffer, FRAME.joinResult);
    const text = type === FRAME.joinOffer && decode(join.Offer, payload).rotation;
    return text ? JSON.parse(text) : undefined;
  });
}

/** Resolves with the certificate. Throws the server's refusal. */
export function askToMove(server: Endpoint, network: Dialling, request: MoveRequest): Promise<string> {
  return withChannel(server, network, async (channel) => {
    channel.send(FRAME.joinRequest, join.Request.encode({ move: JSON.stringify(request) }).finish());
    const { certificate, refusal, temporary } = decode(join.Result, (await channel.expect(FRAME.joinResult)).payload);
    if (certificate) return certificate;
    throw temporary ? new Error(refusal) : new UserError(refusal);
  });
}
