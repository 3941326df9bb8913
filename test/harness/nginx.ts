import { join } from "node:path";
import { accepts, eventually, spawn, tempDir, tool } from "./process.ts";

/** Runs Debian's nginx with these lines in its `http` block. With `workers`, it drops root as a real one does. */
export async function startNginx(http, port, { workers = false } = {}) {
  const temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((name) => `${name}_temp_path ${name};`)
    .join(" ");
  const user = workers && process.getuid() === 0 ? "user www-data;" : "";
  const dir = tempDir({
    "nginx.conf": `${user} daemon off; master_process ${workers ? "on" : "off"}; pid nginx.pid; error_log stderr;
      events { worker_connections 4096; } http { access_log off; ${temporaries} ${http} }`,
  });
  const nginx = spawn([tool("nginx", "nginx-light"), "-p", dir, "-e", "stderr", "-c", join(dir, "nginx.conf")], {
    endWith: "SIGTERM",
  });
  await eventually(
    () => accepts(port),
    () => `nginx:\n${nginx.stderr}`,
  );
  return nginx;
}
