// One Hono app. The benchmark loads it as a handler, and also runs it as a service for --forward.
import { Hono } from "hono";
import { SMALL } from "./work.ts";

const app = new Hono().get("/small", (c) => c.json(SMALL));

export default { fetch: app.fetch, hostname: "127.0.0.1", port: Number(process.argv[2]) };
