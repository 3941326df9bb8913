import type { Context } from "restpipe";

export default {
  get_price: (_ctx: Context, _post: unknown, item: string) => ({ item, cents: 250 }),

  // A host keeps the revision that it has unless this passes.
  check_hook: () => true,
};
