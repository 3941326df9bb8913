import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { BUILT_IN_SERVER_NAME } from "../../src/identity/names/syntax.ts";
import { startNginx } from "../harness/nginx.ts";
import { credentials } from "../harness/peer.ts";
import { accepts, eventually, freePort, mustExec, spawn, tempDir, tool } from "../harness/process.ts";
import { startCaddy } from "../harness/programs.ts";
import { SMALL_TEXT } from "./work.ts";

// Each pair returns a base URL. Its far end answers /small by itself, and passes /app/… on to the app.
// All use restpipe's own certificates, and AES-128-GCM as it does.

const CIPHER = "TLS_AES_128_GCM_SHA256";

async function serving(port, child) {
  await eventually(
    () => accepts(port),
    () => `port ${port}:\n${child.stderr}`,
  );
  return `http://127.0.0.1:${port}`;
}

export function startApp(files) {
  const port = freePort();
  return serving(port, spawn([process.execPath, join(import.meta.dir, "app.ts"), port, files]));
}

export async function startNginxPair(serverDir, clientDir, files, app) {
  const [front, back] = [freePort(), freePort()];
  const tuning = "keepalive_requests 100000000; keepalive_timeout 600; tcp_nodelay on;";
  const relay =
    'proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;';
  await startNginx(
    `${tuning} open_file_cache max=16; output_buffers 2 256k;
    upstream app { server ${new URL(app).host}; keepalive 1024; keepalive_requests 100000000; }
    server { listen 127.0.0.1:${back} ssl; ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites ${CIPHER};
      ssl_certificate ${serverDir}/restpipe.server.crt.pem; ssl_certificate_key ${serverDir}/restpipe.server.key.pem;
      ssl_client_certificate ${serverDir}/ca.crt.pem; ssl_verify_client on; root ${files};
      location /app/ { proxy_pass http://app; ${relay} }
      location = /small { default_type application/json; return 200 '${SMALL_TEXT}'; } }`,
    back,
  );
  const nginx = await startNginx(
    `${tuning} upstream back { server 127.0.0.1:${back}; keepalive 1024; keepalive_requests 100000000; }
    server { listen 127.0.0.1:${front}; location / { proxy_pass https://back; ${relay}
        proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name ${BUILT_IN_SERVER_NAME};
      proxy_ssl_trusted_certificate ${clientDir}/ca.crt.pem; proxy_ssl_certificate ${clientDir}/restpipe.client.crt.pem;
      proxy_ssl_certificate_key ${clientDir}/restpipe.client.key.pem; } }`,
    front,
  );
  return serving(front, nginx);
}

export async function startHaproxyPair(serverDir, clientDir, app) {
  const [front, back] = [freePort(), freePort()];
  const bundle = ({ key, cert }) => cert + key;
  const common = `global\n nbthread 1\n maxconn 2000\n ssl-default-bind-ciphersuites ${CIPHER}
defaults\n mode http\n timeout connect 5s\n timeout client 10m\n timeout server 10m\n`;
  const ca = `ca-file ${serverDir}/ca.crt.pem verify required alpn h2`;
  const cwd = tempDir({
    "server.pem": bundle(credentials(serverDir, "server")),
    "client.pem": bundle(credentials(clientDir, "client")),
    "back.cfg": `${common}frontend back\n bind 127.0.0.1:${back} ssl crt server.pem ${ca}
 http-request return status 200 content-type application/json string '${SMALL_TEXT}' if { path /small }
 default_backend app\nbackend app\n http-reuse always\n server app ${new URL(app).host}\n`,
    "front.cfg": `${common}listen front\n bind 127.0.0.1:${front}\n http-reuse always
 server back 127.0.0.1:${back} ssl crt client.pem ${ca} verifyhost ${BUILT_IN_SERVER_NAME}\n`,
  });
  await serving(back, spawn([tool("haproxy"), "-db", "-f", "back.cfg"], { cwd }));
  return serving(front, spawn([tool("haproxy"), "-db", "-f", "front.cfg"], { cwd }));
}

export async function startCaddyPair(serverDir, clientDir, app) {
  const [front, back] = [freePort(), freePort()];
  const kept = "keepalive_idle_conns_per_host 1024";
  await startCaddy(
    `https://${BUILT_IN_SERVER_NAME}:${back} {
      tls ${serverDir}/restpipe.server.crt.pem ${serverDir}/restpipe.server.key.pem {
        client_auth {
          mode require_and_verify
          trusted_ca_cert_file ${serverDir}/ca.crt.pem
        }
      }
      respond /small \`${SMALL_TEXT}\`
      reverse_proxy /app/* ${app} {
        transport http {
          ${kept}
        }
      }
    }`,
    back,
  );
  const caddy = await startCaddy(
    `http://:${front} {
      reverse_proxy https://127.0.0.1:${back} {
        header_up Host ${BUILT_IN_SERVER_NAME}
        transport http {
          ${kept}
          tls_server_name ${BUILT_IN_SERVER_NAME}
          tls_trusted_ca_certs ${clientDir}/ca.crt.pem
          tls_client_auth ${clientDir}/restpipe.client.crt.pem ${clientDir}/restpipe.client.key.pem
        }
      }
    }`,
    front,
  );
  return serving(front, caddy);
}

export async function startSshTunnel(app, through = async (port) => ({ port })) {
  const [port, front, dir] = [freePort(), freePort(), tempDir()];
  for (const name of ["host", "user"])
    await mustExec([tool("ssh-keygen", "openssh-client"), "-q", "-t", "ed25519", "-N", "", "-f", join(dir, name)]);
  const dialled = (await through(port)).port;
  writeFileSync(join(dir, "known"), `[127.0.0.1]:${dialled} ${readFileSync(join(dir, "host.pub"))}`);
  // Run as root, sshd insists on this directory, which its service would have made.
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const options = (...each) => each.flatMap((option) => ["-o", option]);
  const server = options(
    `ListenAddress=127.0.0.1:${port}`,
    `AuthorizedKeysFile=${dir}/user.pub`,
    "StrictModes=no",
    "PidFile=none",
    "PasswordAuthentication=no",
  );
  await serving(
    port,
    spawn([tool("sshd", "openssh-server"), "-D", "-e", "-f", "/dev/null", "-h", join(dir, "host"), ...server]),
  );
  const client = options(
    `UserKnownHostsFile=${dir}/known`,
    "BatchMode=yes",
    "Compression=no",
    "IdentitiesOnly=yes",
    "IdentityAgent=none",
  );
  const tunnel = ["-c", "aes128-gcm@openssh.com", "-R", `127.0.0.1:${front}:${new URL(app).host}`];
  const login = ["-i", join(dir, "user"), "-p", dialled, `${userInfo().username}@127.0.0.1`];
  return serving(
    front,
    spawn([tool("ssh", "openssh-client"), "-N", "-F", "/dev/null", ...client, ...tunnel, ...login]),
  );
}
