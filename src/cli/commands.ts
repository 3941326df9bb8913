import type { Command } from "./command.ts";

/** A command's code is loaded only when it is run. */
export type CommandLoader = () => Promise<Command>;

/** By task, as `--help` lists them. */
export const COMMAND_GROUPS: Record<string, Record<string, CommandLoader>> = {
  "Run a node": {
    dev: async () => (await import("./nodes/dev.ts")).dev,
    server: async () => (await import("./nodes/nodes.ts")).server,
    client: async () => (await import("./nodes/nodes.ts")).client,
    init: async () => (await import("./nodes/init.ts")).init,
    "service install": async () => (await import("./nodes/service.ts")).install,
  },
  Call: {
    call: async () => (await import("./calls/call.ts")).call,
    connect: async () => (await import("./calls/connect.ts")).connect,
    describe: async () => (await import("./calls/describe.ts")).describe,
    events: async () => (await import("./calls/listings.ts")).events,
    jobs: async () => (await import("./calls/jobs.ts")).jobs,
  },
  "Add and remove hosts": {
    "ca init": async () => (await import("./fleet/ca.ts")).init,
    "ca invite": async () => (await import("./fleet/ca-invites.ts")).invite,
    "ca invites": async () => (await import("./fleet/ca-invites.ts")).invites,
    "ca approve": async () => (await import("./fleet/ca-invites.ts")).approve,
    "ca issue": async () => (await import("./fleet/ca.ts")).issue,
    "ca list": async () => (await import("./fleet/ca.ts")).list,
    "ca revoke": async () => (await import("./fleet/ca-revoke.ts")).revoke,
    "ca forget": async () => (await import("./fleet/ca-revoke.ts")).forget,
    "ca rotate": async () => (await import("./fleet/ca-rotate.ts")).rotate,
    "ca move": async () => (await import("./fleet/ca-invites.ts")).move,
  },
  "Manage the fleet": {
    clients: async () => (await import("./calls/listings.ts")).clients,
    label: async () => (await import("./fleet/label.ts")).label,
    "token create": async () => (await import("./fleet/token.ts")).create,
    "token list": async () => (await import("./fleet/token.ts")).list,
    "token revoke": async () => (await import("./fleet/token.ts")).revoke,
    logs: async () => (await import("./fleet/logs.ts")).logs,
    audit: async () => (await import("./fleet/audit.ts")).audit,
  },
  Deploy: {
    keygen: async () => (await import("./deploy/keygen.ts")).keygen,
    deploy: async () => (await import("./deploy/deploy.ts")).deploy,
    set: async () => (await import("./deploy/set.ts")).set,
    deployments: async () => (await import("./deploy/deployments.ts")).deployments,
    restart: async () => (await import("./deploy/restart.ts")).restart,
    undeploy: async () => (await import("./deploy/deployments.ts")).undeploy,
    upgrade: async () => (await import("./deploy/upgrade.ts")).upgrade,
    run: async () => (await import("./deploy/script.ts")).run,
  },
  "Look after a node": {
    health: async () => (await import("./nodes/running.ts")).health,
    doctor: async () => (await import("./nodes/doctor.ts")).doctor,
    config: async () => (await import("./nodes/running.ts")).config,
    reload: async () => (await import("./nodes/running.ts")).reload,
    backup: async () => (await import("./nodes/backup.ts")).backup,
    restore: async () => (await import("./nodes/backup.ts")).restore,
    "identity show": async () => (await import("./nodes/identity.ts")).show,
    "identity set": async () => (await import("./nodes/identity.ts")).set,
  },
};

function oldCommandsOf(role: "server" | "client"): Record<string, CommandLoader> {
  const load = () => import("./nodes/old-commands.ts");
  return {
    [`rp_${role}_set_identity`]: async () => (await load()).setIdentity(role),
    [`rp_${role}_start_gunicorn_dev`]: async () => (await load()).start(role, "dev"),
    [`rp_${role}_start_gunicorn_prod`]: async () => (await load()).start(role, "prod"),
  };
}

/** The commands that help and completion show. */
export const LISTED_COMMANDS: Record<string, CommandLoader> = Object.assign({}, ...Object.values(COMMAND_GROUPS));

/** With those of RestPipe 0.2. */
export const COMMANDS = { ...LISTED_COMMANDS, ...oldCommandsOf("server"), ...oldCommandsOf("client") };
