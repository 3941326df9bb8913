import { expect, test } from "bun:test";
import { join } from "node:path";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, mustExec, mustRestpipe, ROOT, tempDir, tool } from "../harness/process.ts";
import { startPrometheus } from "../harness/programs.ts";

const RULES = join(ROOT, "packaging/prometheus-rules.yml");

test("promtool finds that each rule fires when it should, and not before", async () => {
  const series = Object.entries({
    'restpipe_client_connected{client="away",instance="a"}': "1 0x20",
    'restpipe_client_connected{client="moved",instance="a"}': "0x21",
    'restpipe_client_connected{client="moved",instance="b"}': "1x21",
    'restpipe_client_connected{client="metered"}': "1 0x25",
    'restpipe_client_last_seen_timestamp_seconds{client="metered"}': "1x25",
    'restpipe_client_heartbeat_seconds{client="metered"}': "900",
    'restpipe_client_connected{client="invited"}': "0x21",
    'restpipe_client_last_seen_timestamp_seconds{client="away"}': "1x21",
    'restpipe_client_last_seen_timestamp_seconds{client="moved"}': "1x21",
    'restpipe_client_certificate_expiry_timestamp_seconds{client="away"}': `${30 * 86_400 + 300}x21`,
    restpipe_certificate_expiry_timestamp_seconds: `${30 * 86_400 + 300}x21`,
    'restpipe_client_duplicate{client="twin"}': "_x4 1x16",
    restpipe_deployment_failures: "0x4 1x16",
    restpipe_outbox_oldest_age_seconds: "3500+60x21",
    'up{job="restpipe"}': "1x4 0x16",
    restpipe_acme_failing: "1x70",
  }).map(([name, values]) => ({ series: name, values }));
  const firing = (time, ...names) => ({
    expr: 'count by (alertname, client) (ALERTS{alertstate="firing"})',
    eval_time: time,
    exp_samples: names.map(([name, client = ""]) => ({
      labels: `{alertname="Restpipe${name}"${client && `,client="${client}"`}}`,
      value: 1,
    })),
  });
  const checks = [
    firing("4m"),
    firing(
      "10m",
      ["HostAway", "away"],
      ["ClientCertificateExpiring", "away"],
      ["NodeCertificateExpiring"],
      ["TwinHosts", "twin"],
      ["DeploymentFailed"],
      ["OutboxStuck"],
      ["ServerDown"],
    ),
    {
      ...firing("22m", ["HostAway", "metered"]),
      expr: 'count by (alertname, client) (ALERTS{alertstate="firing",client="metered"})',
    },
    firing("65m", ["SiteCertificateFailing"]),
  ];
  const dir = tempDir({
    "test.yml": JSON.stringify({
      rule_files: [RULES],
      tests: [{ interval: "1m", input_series: series, promql_expr_test: checks }],
    }),
  });
  expect(await mustExec([tool("promtool", "prometheus"), "test", "rules", join(dir, "test.yml")])).toContain("SUCCESS");
});

test("Prometheus scrapes the fleet with a token that can do nothing else, and sees a host go away", async () => {
  const server = await startServer(["--http-token", "t0ken"]);
  const web1 = await startClient(server, "web1", [], {
    dir: await server.issue("web1", "--label", "role=web", "--label", "a.b=1"),
  });
  await server.invite("invited");
  await server.issue("gone");
  await server.ca("revoke", "gone");
  const token = async (can) => (await mustRestpipe(["token", "create", can, "--can", can, "--dir", server.dir])).trim();
  const tokens = [await token("metrics"), await token("audit")];
  const statuses = (each) =>
    Promise.all(
      ["/_/metrics", "/_/metrics/clients", "/_/audit", "/client/web1/time"].map(
        async (path) => (await server.call(path, { headers: { "x-restpipe-token": each } })).status,
      ),
    );
  expect(await Promise.all(tokens.map(statuses))).toEqual([
    [200, 200, 403, 403],
    [403, 403, 200, 403],
  ]);
  const job = {
    job_name: "fleet",
    metrics_path: "/_/metrics/clients",
    authorization: { credentials: tokens[0] },
    static_configs: [{ targets: [`127.0.0.1:${server.http}`] }],
  };
  const query = await startPrometheus(
    JSON.stringify({
      global: { scrape_interval: "1s", evaluation_interval: "1s" },
      rule_files: [RULES],
      scrape_configs: [job],
    }),
    freePort(),
  );
  const info = await eventually(async () => (await query('restpipe_client_info{label_role="web"}'))[0]);
  expect(info.metric).toMatchObject({ client: "web1", label_a_b: "1", version: expect.stringMatching(/^1\./) });
  expect(
    (await query("restpipe_client_connected")).map(({ metric, value }) => `${metric.client} ${value[1]}`).sort(),
  ).toEqual(["invited 0", "web1 1"]);
  await web1.kill();
  await eventually(async () => (await query("ALERTS")).length);
  expect((await query("ALERTS")).map(({ metric }) => [metric.alertname, metric.client])).toEqual([
    ["RestpipeHostAway", "web1"],
  ]);
});
