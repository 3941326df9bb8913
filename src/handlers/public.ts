// The module "restpipe".
export * from "./api.ts";
export * from "./typed-caller.ts";
