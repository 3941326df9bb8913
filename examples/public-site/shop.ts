import type { Context } from "restpipe";

// The site lets nobody in who has not logged in, and no visitor can set this header.
export const get_shop = (ctx: Context) => ({ welcome: ctx.headers.get("x-auth-request-user") });
