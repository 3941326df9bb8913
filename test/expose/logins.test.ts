import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import http from "node:http";
import net from "node:net";
import Provider from "oidc-provider";
import { openPage } from "../harness/browser.ts";
import { codeIn } from "../harness/docs.ts";
import { listen } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { freePort, tempDir, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { exchange, rawService } from "../harness/raw-http.ts";
import { ask, configFile, dialFrom, mirrorService } from "../harness/sites.ts";

const UPGRADE = { Connection: "Upgrade", Upgrade: "websocket" };

test("the login service is asked first, its word is copied, and all else fails closed", async () => {
  const questions = [];
  const login = await listen(
    net.createServer(
      rawService((head, _, socket) => {
        questions.push({
          start: head.start,
          ...Object.fromEntries(head.fields.map(([name, value]) => [name.toLowerCase(), value])),
        });
        const answers = {
          ann: "200 OK\r\nX-User: ann\r\nX-Other: no\r\nContent-Length: 0\r\n\r\n",
          nameless: "204 No Content\r\n\r\n",
          broken: "500 Oops\r\nContent-Length: 4\r\n\r\noops",
          undefined: "302 Found\r\nLocation: /in\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 0\r\n\r\n",
        };
        if (head.get("cookie") === "cut") socket.destroy();
        else if (head.get("cookie") !== "silent") socket.write(`HTTP/1.1 ${answers[head.get("cookie")]}`);
      }),
    ),
  );
  const port = freePort();
  const site = {
    listen: port,
    to: "/server/app",
    auth: `http://127.0.0.1:${login}/check?x=1`,
    authHeaders: ["X-User"],
    authPaths: ["/in"],
    timeout: 2,
  };
  const server = await startServer(["--forward", `app=http://127.0.0.1:${await mirrorService()}`]);
  await startClient(server, "web1", configFile({ expose: [site] }).flags);
  const visit = (target, fields) => ask(dialFrom("127.0.0.2", port), target, fields);

  const refusal = await visit("/a?b=c", { "X-Forwarded-Uri": "/public", "X-Original-URL": "/public" });
  expect([refusal.status, refusal.fields.slice(0, 3)]).toEqual([
    302,
    [
      ["Location", "/in"],
      ["Set-Cookie", "a=1"],
      ["Set-Cookie", "b=2"],
    ],
  ]);
  expect(questions[0]).toMatchObject({
    start: "GET /check?x=1 HTTP/1.1",
    "x-forwarded-uri": "/a?b=c",
    "x-forwarded-method": "GET",
    "x-forwarded-for": "127.0.0.2",
    "x-forwarded-host": "localhost",
  });
  expect(JSON.stringify(questions[0])).not.toContain("/public");

  const forged = { "X-User": "root", X_User: "root", "X.User": "root", "x~user": "root", "X.Forwarded.User": "root" };
  for (const more of [{}, UPGRADE]) {
    const { fields } = (await visit("/", { Cookie: "ann", ...forged, Connection: "X-User", ...more })).asked;
    expect([fields["x-user"], fields.x_user, fields["x-other"]]).toEqual(["ann", undefined, undefined]);
    expect(JSON.stringify((await visit("/", { Cookie: "nameless", ...forged, ...more })).asked)).not.toContain("root");
    const refused = await Promise.all(
      [{}, { Cookie: "broken" }, { Cookie: "cut" }, { Cookie: "silent" }].map((fields) =>
        visit("/", { ...fields, ...more }),
      ),
    );
    expect(refused.map(({ status }) => status)).toEqual([302, 500, 503, 503]);
  }
  const posted = await exchange(port, [
    "POST /p HTTP/1.1\r\nHost: localhost\r\nCookie: ann\r\nContent-Length: 2\r\n\r\nhi",
  ]);
  expect([
    JSON.parse(posted.bytes).body,
    questions.at(-1)["content-length"],
    questions.at(-1)["x-forwarded-method"],
  ]).toEqual(["hi", undefined, "POST"]);

  await visit("/in/form?y");
  expect(questions.at(-1).start).toBe("GET /in/form?y HTTP/1.1");
  for (const target of ["/inner", "/in/../secret", "/in/%2e%2e/secret", "/in%2f..%2fsecret"])
    expect((await visit(target)).asked).toBeUndefined();
});

test("Chromium logs in through oauth2-proxy and an OIDC provider, set up as the docs say", async () => {
  const [site, login, issuerPort] = [freePort(), freePort(), freePort()];
  const [origin, issuer] = [`http://app.localhost:${site}`, `http://127.0.0.1:${issuerPort}`];
  const provider = new Provider(issuer, {
    clients: [{ client_id: "shop", client_secret: "secret", redirect_uris: [`${origin}/oauth2/callback`] }],
    claims: { email: ["email", "email_verified"] },
    conformIdTokenClaims: false,
    jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, email: sub, email_verified: true }) }),
  });
  await listen(http.createServer(provider.callback()), issuerPort);

  const documented = (mark) =>
    ["toml", "ini"]
      .flatMap((language) => codeIn("docs/exposing.md", language))
      .find((block) => block.includes(mark))
      .replaceAll("4180", login);
  const cfg = documented("oidc_issuer_url")
    .replace("https://id.example.com", issuer)
    .replace("https://shop.example.com", origin)
    .replace(/^(client_secret) = .*/m, '$1 = "secret"')
    .replace(/^(cookie_secret) = .*/m, `$1 = "${"k".repeat(32)}"\ncookie_secure = false`);
  await startProgram([tool("oauth2-proxy"), "--config", `${tempDir({ cfg })}/cfg`], login);
  const { auth, authHeaders, authPaths } = Bun.TOML.parse(documented("authPaths")).expose[0];
  const expose = [{ listen: site, host: "app.localhost", to: "/client/web1/app", auth, authHeaders, authPaths }];
  const server = await startServer(configFile({ expose }).flags);
  const app = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch(request, self) {
      const text = `${new URL(request.url).pathname} for ${request.headers.get("x-auth-request-email")}`;
      return self.upgrade(request, { data: text }) ? undefined : new Response(text);
    },
    websocket: { open: (socket) => socket.send(socket.data), message() {} },
  });
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${app.port}`]);

  const logIn = async (email) => {
    const { page } = await openPage(`${origin}/orders?page=2`);
    await page.fill("[name=login]", email);
    await page.fill("[name=password]", "any");
    await page.click("[type=submit]");
    await page.click("text=Continue");
    await page.waitForURL(`${origin}/**`);
    return page;
  };
  const page = await logIn("ann@example.com");
  expect([page.url(), await page.innerText("body")]).toEqual([
    `${origin}/orders?page=2`,
    "/orders for ann@example.com",
  ]);
  const socket = () =>
    new Promise((resolve) =>
      Object.assign(new WebSocket(`ws://${location.host}/live`), {
        onmessage: ({ data }) => resolve(data),
        onerror: () => resolve("refused"),
      }),
    );
  expect(await page.evaluate(socket)).toBe("/live for ann@example.com");
  await page.evaluate(() => fetch("/oauth2/sign_out", { redirect: "manual" }));
  expect(await page.evaluate(socket)).toBe("refused");
  expect(await (await logIn("eve@elsewhere.test")).innerText("body")).toContain("Forbidden");
  await app.stop(true);
});

test("a visitor cannot say who it is in its trailers", async () => {
  const answer = (text) => `HTTP/1.1 200 OK\r\nContent-Length: ${text.length}\r\n\r\n${text}`;
  const service = await listen(
    net.createServer(
      rawService(async (head, reader, socket) =>
        socket.write(answer(JSON.stringify((await reader.body(head)).trailers))),
      ),
    ),
  );
  const site = {
    listen: freePort(),
    to: "/server/app",
    auth: `http://127.0.0.1:${service}/`,
    authHeaders: ["Remote-User"],
  };
  await startClient(
    await startServer(["--forward", `app=http://127.0.0.1:${service}`]),
    "web1",
    configFile({ expose: [site] }).flags,
  );
  const trailers = "Remote-User: root\r\nRemote.User: root\r\nX-Forwarded-For: 10.0.0.1\r\nDigest: abc\r\n";
  const { bytes } = await exchange(site.listen, [
    `POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n${trailers}\r\n`,
  ]);
  expect(JSON.parse(bytes)).toEqual([["digest", "abc"]]);
});
