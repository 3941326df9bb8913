// The same answers from Bun.serve: alone, behind ssh -R, and behind --forward.
import { MEDIUM_BYTES, SMALL } from "./work.ts";

const [port, dir] = process.argv.slice(2);
const medium = Buffer.alloc(MEDIUM_BYTES, "x");

Bun.serve({
  hostname: "127.0.0.1",
  port: Number(port),
  fetch({ url }) {
    if (url.includes("/small")) return Response.json(SMALL);
    return new Response(url.includes("/medium") ? medium : Bun.file(`${dir}/big`));
  },
});
